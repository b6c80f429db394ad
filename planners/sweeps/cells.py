"""A cell is the unit of a sweep's work: one agent, at one pair of weights, with one seed."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from detenv.problem import Problem
from planners.evaluation.evaluate import evaluate
from planners.statistics import Estimate
from planners.sweeps.agents import fresh_agent

Weights = tuple[float, float]
"""(w_nominal, w_detection)"""

Measures = dict[str, Estimate]


class Cell(NamedTuple):
    """With the problem, all that a result depends on."""

    agent: str
    weights: Weights
    seed: int
    episodes: int
    steps: int

    def __str__(self) -> str:
        return f"{self.agent} at weights {spell_weights(self.weights)} with seed {self.seed}"


class Failure(NamedTuple):
    """A cell that gave no result, and why."""

    cell: Cell
    cause: str


Finished = tuple[Cell, Measures | str]
"""A cell with its measures, or with the cause of its failure."""

RunCells = Callable[[Sequence[Cell]], Iterator[Finished]]
"""Runs cells somewhere, and yields each as it finishes."""


def run_cell(problem: Problem, cell: Cell) -> Measures:
    """Make the cell's agent, and measure it."""
    weighted = _reweighted(problem, cell.weights, problem.given_surprise_cost)
    with fresh_agent(cell.agent, weighted, steps=cell.steps, seed=cell.seed) as agent:
        result = evaluate(
            agent, unweighted(problem), episodes=cell.episodes, steps=cell.steps, seed=cell.seed
        )
    return {
        "reward_per_step": result.reward_per_step,
        "nominal_return": result.discounted_return,
        "detection_per_step": result.detection_per_step,
        "arrival_rate": result.arrival_rate,
        "episode_length": result.episode_length,
    }


def unweighted(problem: Problem) -> Problem:
    """The same episodes, paying the nominal reward alone."""
    return _reweighted(problem, (1.0, 0.0), 0.0)


def cause_of(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def spell_weights(weights: Weights) -> str:
    return "({:.10g}, {:.10g})".format(*weights)


def _reweighted(problem: Problem, weights: Weights, surprise_cost: float | None) -> Problem:
    return Problem(
        problem.model,
        w_nominal=weights[0],
        w_detection=weights[1],
        adversary=problem.adversary,
        surprise_cost=surprise_cost,
    )
