"""Solve and simulate the paper's two examples."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from detenv.loading import load
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.catalog import make_agent
from planners.evaluation.episodes import Episode, record_episodes
from planners.evaluation.evaluate import Evaluation, evaluate
from planners.statistics import Estimate

Weights = tuple[float, float]
"""(w_nominal, w_detection)"""

HIDING, BALANCED, SHOWING = WEIGHTS = ((0.0, 1.0), (0.5, 0.5), (0.0, -1.0))
VALUE_ITERATION, RECEDING_HORIZON = METHODS = ("value-iteration", "receding-horizon")
HORIZON = 3

_SEED = 0
_LONG_RUN: dict[str, Any] = {"episodes": 500, "steps": 2000, "seed": _SEED}
_ACTION_SAMPLE: dict[str, Any] = {"episodes": 50, "steps": 200, "seed": _SEED}
_MISSIONS: dict[str, Any] = {"episodes": 2000, "steps": 200, "seed": _SEED}


class Run(NamedTuple):
    """One agent on one example. The nominal agent has no weights."""

    agent: str
    weights: Weights | None
    result: Evaluation

    @property
    def name(self) -> str:
        return self.agent.replace("-", " ") + f", N = {HORIZON}" * (self.agent == RECEDING_HORIZON)

    def summary(self) -> dict[str, Any]:
        """Ready for JSON, and the same on every run."""
        measures = self.result.summary()
        del measures["seconds_per_decision"]
        return {"agent": self.agent, "weights": self.weights} | measures


@dataclass(frozen=True)
class Example1:
    """Three states, in the long run."""

    nominal: Run
    planned: dict[tuple[str, Weights], Run]
    agreement: dict[str, Estimate]  # how often each method, showing itself, acts nominally

    @property
    def runs(self) -> list[Run]:
        return [self.nominal, *self.planned.values()]


@dataclass(frozen=True)
class Example2:
    """The radar grid, from the start to the target."""

    problem: Problem
    nominal: Run
    evasive: Run
    episodes: tuple[list[Episode], list[Episode]]  # those that `runs` measured

    @property
    def runs(self) -> list[Run]:
        return [self.nominal, self.evasive]


def spell_weights(weights: Weights | None) -> str:
    return "" if weights is None else f"({weights[0]:g}, {weights[1]:g})"


def run_example_1(*, progress: bool = False) -> Example1:
    """The nominal agent, and both methods at each pair of weights."""
    planned, agreement = {}, {}
    with progress_bar("Example 1", len(WEIGHTS) * len(METHODS), shown=progress) as report:
        problem = load("three-state")
        nominal = _run("nominal", _agent("nominal", problem), problem, _LONG_RUN)
        for weights in WEIGHTS:
            problem = load(problem, w_nominal=weights[0], w_detection=weights[1])
            for method in METHODS:
                agent = _agent(method, problem)
                planned[method, weights] = _run(method, agent, problem, _LONG_RUN)
                if weights == SHOWING:
                    agreement[method] = _agreement(agent, problem)
                report(len(planned))
    return Example1(nominal, planned, agreement)


def run_example_2(*, progress: bool = False) -> Example2:
    """The nominal agent and the receding horizon."""
    problem, runs, episodes = load("radar-grid"), [], []
    with progress_bar("Example 2", 2, shown=progress) as report:
        for name in ("nominal", RECEDING_HORIZON):
            agent = _agent(name, problem)
            runs.append(_run(name, agent, problem, _MISSIONS))
            episodes.append(record_episodes(agent, problem, **_MISSIONS))
            report(len(runs))
    return Example2(problem, runs[0], runs[1], (episodes[0], episodes[1]))


def _agent(name: str, problem: Problem) -> Any:
    return make_agent(f"{name}:horizon={HORIZON}" if name == RECEDING_HORIZON else name, problem)


def _run(name: str, agent: Any, problem: Problem, sample: dict[str, Any]) -> Run:
    weights = None if name == "nominal" else (problem.w_nominal, problem.w_detection)
    return Run(name, weights, evaluate(agent, problem, **sample))


def _agreement(agent: Any, problem: Problem) -> Estimate:
    policy = problem.model.nominal.policy
    episodes = record_episodes(agent, problem, **_ACTION_SAMPLE)
    return Estimate.of(np.array([np.mean(policy[e.states[:-1]] == e.actions) for e in episodes]))
