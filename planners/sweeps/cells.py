"""A cell is the unit of a sweep's work: one agent, at one pair of weights, with one seed."""

from typing import NamedTuple

from detenv.problem import Problem
from planners.evaluation.engine import Job, Weights, caught_warnings, run
from planners.statistics import Estimate


class Cell(NamedTuple):
    """Which job it is."""

    agent: str
    weights: Weights
    seed: int
    episodes: int
    steps: int

    def __str__(self) -> str:
        return f"{self.agent} at weights {spell_weights(self.weights)} with seed {self.seed}"


class Finding(NamedTuple):
    """All that is kept of a cell."""

    measures: dict[str, Estimate]
    warnings: list[str]


class Failure(NamedTuple):
    """A cell that gave no result, and why."""

    cell: Cell
    cause: str


def run_cell(problem: Problem, job: Job) -> Finding:
    with caught_warnings() as caught:
        return Finding(run(problem, job).evaluation.estimates(), caught)


def cause_of(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def spell_weights(weights: Weights) -> str:
    return "({:.10g}, {:.10g})".format(*weights)
