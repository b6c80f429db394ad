"""The points of a sweep, and their Pareto frontier."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from planners.evaluation.engine import Weights
from planners.evaluation.measures import Sightings
from planners.statistics import Estimate
from planners.sweeps.cells import spell_weights

# In the order of their columns.
_FIRST = (
    "reward_per_step",
    "nominal_return",
    "detection_per_step",
    "arrival_rate",
    "episode_length",
)
MEASURES = tuple(dict.fromkeys([*_FIRST, *(f.name for f in fields(Sightings)), "audit_return"]))
USUAL_ARRIVAL = 0.9
TABLE_NOTE = "* on the Pareto frontier; right: how often the likeliest state is the true one"


@dataclass(frozen=True, repr=False)
class Point(Sightings):
    """One agent at one pair of weights. Its figures are means over its seeds.

    It has the `Sightings` too.

    Attributes:
        agent: its name.
        reward_per_step, nominal_return, arrival_rate, episode_length, audit_return: as in
            `Measures`.
        weights: (w_nominal, w_detection).
        seeds: how many finished.
        episodic: whether the world has terminal states.
        rank_by: whose `detection` counts, the "adversary"'s or the "informed" observer's.
    """

    agent: str
    weights: Weights
    seeds: int
    episodic: bool
    reward_per_step: Estimate
    nominal_return: Estimate
    arrival_rate: Estimate
    episode_length: Estimate
    audit_return: Estimate | None = None
    rank_by: str = "adversary"

    @property
    def detection(self) -> Estimate:
        """Per step, by the observer whom the sweep ranks by."""
        informed = self.rank_by == "informed" and self.audit_detection_per_step
        return informed or self.detection_per_step

    @property
    def reward(self) -> Estimate:
        """What hiding is paid from: `nominal_return` if episodes end, else `reward_per_step`.

        On the way to a target a detour costs more steps, and leaves the reward per step as it is.
        """
        return self.nominal_return if self.episodic else self.reward_per_step

    def __repr__(self) -> str:
        return (
            f"<Point: {self.agent} at weights {spell_weights(self.weights)}, "
            f"reward {self.reward}, detection {self.detection}>"
        )


def seldom_arrives(point: Point) -> bool:
    return point.episodic and point.arrival_rate.mean < USUAL_ARRIVAL


def reward_name(point: Point) -> str:
    return "nominal return" if point.episodic else "reward per step"


def detection_name(point: Point) -> str:
    return "informed detection" if point.rank_by == "informed" else "detection"


def pareto(points: Sequence[Point]) -> list[Point]:
    """The points that no other beats on both means, from the least detected to the most."""

    def gains(point: Point) -> tuple[float, float]:
        return -point.detection.mean, point.reward.mean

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
        if estimate := getattr(point, name):
            row |= {name: estimate.mean, f"{name}_stderr": estimate.stderr}
    return row | {"seeds": point.seeds}


def table_of(points: Sequence[Point]) -> tuple[list[str], list[list[str]]]:
    """A header and rows, with the chief measures. The CSV has them all."""
    first, frontier = points[0], pareto(points)
    spec, own = ".3f" if first.episodic else ".4f", "audit_" * (first.rank_by == "informed")
    other = {"": "by audit", "audit_": "by adversary"}[own]
    columns = {
        other: ("detection_per_step" if own else "audit_detection_per_step", ".3f"),
        "right": (f"{own}guess_accuracy", ".0%"),
        "alarms": (f"{own}alarm_rate", ".0%"),
        "goal known": (f"{own}goal_known_after", ".1f"),
    }
    if first.episodic:
        columns |= {"arrives": ("arrival_rate", ".0%"), "steps": ("episode_length", ".1f")}
    columns = {k: v for k, v in columns.items() if all(getattr(p, v[0]) for p in points)}
    rows = [
        [
            f"{'*' if point in frontier else ' '} {point.agent}",
            "{:g},{:g}".format(*point.weights),
            *(format(each, spec).replace(" ", "") for each in (point.reward, point.detection)),
            *(format(getattr(point, name).mean, form) for name, form in columns.values()),
        ]
        for point in points
    ]
    return ["  agent", "weights", reward_name(first), detection_name(first), *columns], rows
