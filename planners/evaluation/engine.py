"""The engine of every experiment: make an agent for a problem and a seed, measure it, and pool."""

import io
import pickle
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from detenv import backend, checks, load
from detenv.advice import Advice
from detenv.problem import Problem
from planners.catalog import Recipe
from planners.evaluation.evaluate import Evaluation, measure
from planners.evaluation.trial import Trial
from planners.rl.algorithms import ALGORITHMS
from planners.rl.policy import is_model
from planners.statistics import Estimate, pooled

Weights = tuple[float, float]
"""(w_nominal, w_detection)"""


class Job(NamedTuple):
    """With the problem, all that a result depends on."""

    agent: Any  # a `Recipe`, or an agent that is ready
    seed: int  # from which to make it
    trial: Trial
    weights: Weights | None = None  # in place of the problem's


class Run(NamedTuple):
    """One agent's evaluation. One that depends on a seed has a run for each."""

    agent: Any
    evaluation: Evaluation
    seconds_to_prepare: float | None  # None if it came ready
    training_seed: int | None


def run(problem: Problem, job: Job, *, progress: bool = False) -> Run:
    """Do one job."""
    agent, seconds, seed = job.agent, None, None
    problem = problem if job.weights is None else reweighted(problem, job.weights)
    if isinstance(recipe := job.agent, Recipe):
        # What every agent shares, and the import of torch, are on nobody's clock.
        _ = problem.tables, problem.model.nominal
        if isinstance(recipe.maker, str):
            ALGORITHMS[recipe.maker].import_class()
        started = backend.clock()
        agent = recipe.make(problem, seed=job.seed, steps=job.trial.steps, progress=progress)
        seconds, seed = backend.clock() - started, job.seed if recipe.seeded else None
    return Run(agent, measure(agent, problem, job.trial, progress=progress), seconds, seed)


def run_apart(problem: Problem, job: Job) -> tuple[Run, list[str]]:
    """`run` in another process: a result that can be sent back, and the warnings on the way."""
    with caught_warnings() as caught:
        result = run(problem, job)
    if not isinstance(job.agent, Recipe):
        return result._replace(agent=None), caught
    return result._replace(agent=_Zipped(result.agent)) if job.agent.learns else result, caught


def can_travel(job: Job) -> bool:
    """Whether another process can do it. A model's pickle would lose the wrappers of its env."""
    import cloudpickle

    with suppress(TypeError, AttributeError, pickle.PicklingError):
        return not is_model(job.agent) and bool(cloudpickle.dumps(job))
    return False


def pool(
    seeds: Sequence[Mapping[str, Estimate]], *, same_episodes: bool, same_agent: bool = False
) -> dict[str, Estimate]:
    """Each measure that every seed has, over them all."""
    return {
        name: pooled(
            [own[name] for own in seeds], same_episodes=same_episodes, same_agent=same_agent
        )
        for name in seeds[0]
        if all(name in own for own in seeds)
    }


def reweighted(problem: Problem, weights: Weights) -> Problem:
    return load(problem, w_nominal=weights[0], w_detection=weights[1])


@contextmanager
def blaming_agent(name: str) -> Iterator[None]:
    """Say which agent a `ValueError` is about, unless it does so already."""
    try:
        yield
    except ValueError as error:
        if name in str(error):
            raise
        kind = checks.TooLargeError if isinstance(error, checks.TooLargeError) else ValueError
        raise kind(Advice(f"{name}: ", Advice.of(error))) from error


class _Zipped(NamedTuple):
    """A Stable-Baselines3 model holds open files, so it is pickled as its zip."""

    model: Any

    def __reduce__(self) -> tuple[Any, ...]:
        self.model.save(archive := io.BytesIO())
        return type(self.model).load, (io.BytesIO(archive.getvalue()), None, "cpu")


_listeners: dict[int, list[str]] = {}  # by thread
_listening, _restore = threading.Lock(), ExitStack()


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """This thread's warnings. `catch_warnings` alone would mix those of a Dask worker's threads."""
    with _listening:
        if not _listeners:
            _restore.enter_context(
                warnings.catch_warnings(action="always", category=RuntimeWarning)
            )
            show = warnings.showwarning

            def route(message: Warning | str, *details: Any, **more: Any) -> None:
                if (own := _listeners.get(threading.get_ident())) is None:
                    show(message, *details, **more)
                elif Advice.of(message) not in own:
                    own.append(Advice.of(message))

            warnings.showwarning = route
        caught = _listeners[threading.get_ident()] = []
    try:
        yield caught
    finally:
        with _listening:
            del _listeners[threading.get_ident()]
            if not _listeners:
                _restore.close()
