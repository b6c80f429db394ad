"""Measure several agents on the same random numbers."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any, cast

import numpy as np

from detenv import checks
from detenv.adversary import Adversary
from detenv.advice import Advice
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.agents.covert import Covert
from planners.catalog import Recipe, name_of
from planners.certify.bounds import bounds
from planners.evaluation.audit import Audit
from planners.evaluation.comparison import Comparison
from planners.evaluation.engine import Job, Run, blaming_agent, can_travel, run, run_apart
from planners.evaluation.entrants import jobs_of, named
from planners.evaluation.standings import standings
from planners.evaluation.trial import Trial
from planners.evaluation.workers import MOST_WORKERS, local_workers
from planners.search.fingerprint import fingerprint

_MOST_SEEDS = 1000


def compare(
    agents: Iterable[Any] | Mapping[str, Any],
    problem: Problem,
    *,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    training_seeds: int = 3,
    timesteps: int | None = None,
    audit: Audit | None = None,
    rank_by: str = "adversary",
    alarm: float | None = None,
    deterministic: bool = True,
    on_prohibited: str | None = None,
    bounds_seconds: float | None = None,
    workers: int = 1,
    progress: bool = False,
) -> Comparison:
    """`evaluate` each agent on the same episodes. The keywords not listed here are `evaluate`'s.

    Args:
        agents: a list, or a dict by name. Each is anything that `evaluate` takes; a planner's name
            ("lookahead:horizon=4"), class or import path; a learner to train ("ppo"); the path of
            a saved planner (.npz) or model (.zip); or a list of one agent's seeds, each ready.
        episodes: by default 1000, or fewer on a large world.
        training_seeds: how many times to make each agent that depends on a seed, with seeds
            `seed`, `seed` + 1, ...
        timesteps: how long to train each learner; by default, the algorithm's own.
        rank_by: "informed" adds that audit, and ranks by `audit_return`.
        bounds_seconds: spend this long bounding the optimum, to tell how far off each can be.
        workers: how many processes to use. With 1, all is done in this one, as it always is for
            a trained model, or an agent that cannot be pickled.
    """
    trial = Trial.checked(
        problem,
        episodes=episodes,
        steps=steps,
        seed=seed,
        audit=audit,
        alarm=alarm,
        deterministic=deterministic,
        on_prohibited=on_prohibited,
        rank_by=rank_by,
    )
    columns = named(agents)
    if (training_seeds := checks.integer("training_seeds", training_seeds, least=1)) > _MOST_SEEDS:
        raise ValueError(f"training_seeds must be at most {_MOST_SEEDS}, got {training_seeds}")
    timesteps = None if timesteps is None else checks.integer("timesteps", timesteps, least=1)
    workers = checks.integer("workers", workers, least=1, below=MOST_WORKERS)
    if bounds_seconds is not None:
        bounds_seconds = checks.positive("bounds_seconds", bounds_seconds)

    jobs: list[tuple[str, Job]] = []
    for name, column in columns.items():
        with blaming_agent(name):
            own = jobs_of(column, problem, trial, seeds=training_seeds, timesteps=timesteps)
        jobs += [(name, job) for job in own]
    if timesteps and not any(isinstance(job.agent, Recipe) and job.agent.learns for _, job in jobs):
        warnings.warn("timesteps has no effect: no agent is trained here", RuntimeWarning, 2)
    optimum = None
    if bounds_seconds is not None:  # Before training, which its refusal would waste.
        optimum = _optimum(problem, rank_by, bounds_seconds, trial.seed, progress)

    done: dict[int, Run] = {}
    with (
        progress_bar("comparing", len(jobs), shown=progress) as report,
        closing(_finished(problem, jobs, workers, progress)) as finished,  # type: ignore[type-var]
    ):
        for number, result in finished:
            done[number] = result
            report(len(done))
    runs = {name: [done[i] for i, job in enumerate(jobs) if job[0] == name] for name in columns}
    if optimum is not None and rank_by == "informed":
        optimum = optimum[0], min(optimum[1], *map(partial(_certified, problem), done.values()))
    trial.warn_if_cut_off(problem, min(each.evaluation.arrival_rate.mean for each in done.values()))

    settings = {
        "agents": {
            name: name_of(column[0]) if len(column) == 1 else list(map(name_of, column))
            for name, column in columns.items()
        },
        "problem": fingerprint(problem),
        "w_nominal": problem.w_nominal,
        "w_detection": problem.w_detection,
        "discount": problem.model.discount,
        **trial.settings(),
        "training_seeds": training_seeds,
        "timesteps": timesteps,
        "audit": _arguments_of(trial.audit) if isinstance(trial.audit, Adversary) else trial.audit,
        "rank_by": rank_by,
        "bounds_seconds": bounds_seconds,
    }
    return Comparison(problem, settings, standings(runs, problem, rank_by, optimum), optimum)


def _finished(
    problem: Problem, jobs: list[tuple[str, Job]], workers: int, progress: bool
) -> Iterator[tuple[int, Run]]:
    """Each job's number with its run, as it finishes."""
    sent = [i for i, (_, job) in enumerate(jobs) if workers > 1 and can_travel(job)]
    for number, (name, job) in enumerate(jobs):
        if number not in sent:
            with blaming_agent(name):
                result = run(problem, job, progress=progress)
            yield number, result
    if not sent:
        return
    with local_workers(problem, workers) as run_all:
        for i, answer in run_all(run_apart, [jobs[number][1] for number in sent]):
            name, job = jobs[number := sent[i]]
            if isinstance(answer, BaseException):
                with blaming_agent(name):
                    raise answer
            result, messages = answer
            for message in messages:
                warnings.warn(Advice(f"{name}: ", message), RuntimeWarning, stacklevel=3)
            yield number, result._replace(agent=job.agent) if result.agent is None else result


def _optimum(
    problem: Problem, rank_by: str, seconds: float, seed: int, progress: bool
) -> tuple[float, float]:
    if rank_by == "adversary":
        return bounds(problem, None, seconds=seconds, progress=progress)
    if not problem.exposure_is_semidefinite:
        raise ValueError(
            "there is no bound against the informed observer here, since the exposure is not "
            "positive semidefinite, as a radius is not: leave out the bounds"
        )
    bound = Covert(problem, seconds=seconds, seed=seed, progress=progress).upper_bound
    return -np.inf, cast(float, bound)


def _certified(problem: Problem, run: Run) -> float:
    """The bound that a compared agent brings, which may have had longer to tighten."""
    agent = run.agent
    if not isinstance(agent, Covert) or fingerprint(agent.problem) != fingerprint(problem):
        return np.inf
    return cast(float, agent.upper_bound)


def _arguments_of(adversary: Adversary) -> dict[str, Any]:
    """What `adversary` has that the paper's has not."""
    paper = Adversary(adversary.model)
    keywords = {key: getattr(adversary, key) for key in ("prior", "ties", "temperature")}
    changed = {k: v for k, v in keywords.items() if not np.array_equal(v, getattr(paper, k))}
    if adversary.has_own_filter:
        changed["filter"] = type(adversary).__name__
    return changed if adversary.given_policy is None else changed | {"policy": adversary.policy}
