"""Pool cells into points, and find the Pareto frontier."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.statistics import Estimate
from planners.sweeps.agents import depends_on_seed
from planners.sweeps.cells import Measures, Weights, spell_weights

MEASURES = (
    "reward_per_step",
    "nominal_return",
    "detection_per_step",
    "arrival_rate",
    "episode_length",
)
USUAL_ARRIVAL = 0.9


@dataclass(frozen=True, repr=False)
class Point:
    """One agent at one pair of weights. Each figure is a mean over its seeds.

    Attributes:
        weights: (w_nominal, w_detection).
        seeds: how many finished.
        episodic: whether the world has terminal states.
        nominal_return: the discounted sum of the unweighted reward R(x, u), from reset.
        reward_per_step, detection_per_step, arrival_rate, episode_length: as in `Evaluation`.
    """

    agent: str
    weights: Weights
    seeds: int
    episodic: bool
    reward_per_step: Estimate
    nominal_return: Estimate
    detection_per_step: Estimate
    arrival_rate: Estimate
    episode_length: Estimate

    @property
    def reward(self) -> Estimate:
        """What hiding is paid from: `nominal_return` if episodes end, else `reward_per_step`.

        On the way to a target a detour costs more steps, and leaves the reward per step as it is.
        """
        return self.nominal_return if self.episodic else self.reward_per_step

    def __repr__(self) -> str:
        return (
            f"<Point: {self.agent} at weights {spell_weights(self.weights)}, "
            f"reward {self.reward}, detection {self.detection_per_step}>"
        )


def seldom_arrives(point: Point) -> bool:
    return point.episodic and point.arrival_rate.mean < USUAL_ARRIVAL


def reward_name(point: Point) -> str:
    return "nominal return" if point.episodic else "reward per step"


def pool(agent: str, weights: Weights, cells: Sequence[Measures], *, episodic: bool) -> Point:
    """The point that one cell for each seed makes."""
    seeded = depends_on_seed(agent)
    figures = {name: _pooled([cell[name] for cell in cells], seeded) for name in MEASURES}
    return Point(agent, weights, len(cells), episodic, **figures)


def pareto(points: Sequence[Point]) -> list[Point]:
    """The points that no other beats on both means, from the least detected to the most."""

    def gains(point: Point) -> tuple[float, float]:
        return -point.detection_per_step.mean, point.reward.mean

    frontier: list[Point] = []
    for point in sorted(points, key=gains, reverse=True):
        last = frontier[-1] if frontier else point
        if gains(point) == gains(last) or point.reward.mean > last.reward.mean:
            frontier.append(point)
    return frontier


def row_of(point: Point) -> dict[str, Any]:
    """The point's columns in frontier.csv, and its keys in JSON."""
    w_nominal, w_detection = point.weights
    row = {"agent": point.agent, "w_nominal": w_nominal, "w_detection": w_detection}
    for name in MEASURES:
        estimate = getattr(point, name)
        row |= {name: estimate.mean, f"{name}_stderr": estimate.stderr}
    return row | {"seeds": point.seeds}


def _pooled(estimates: Sequence[Estimate], seeded: bool) -> Estimate:
    """Seeds play independent episodes. If they make other agents too, their spread may say more."""
    over_seeds = Estimate.of(np.array([estimate.mean for estimate in estimates]))
    stderr = math.sqrt(math.fsum(estimate.stderr**2 for estimate in estimates)) / len(estimates)
    if seeded and over_seeds.stderr > stderr:
        return over_seeds
    return Estimate(over_seeds.mean, stderr, sum(estimate.samples for estimate in estimates))
