"""What is measured. A measure added here shows in `evaluate`, `compare` and `sweep`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.problem import Problem
from planners.evaluation.rollout import Transition
from planners.statistics import Estimate, Proportion

_TIE = 1e-9

SIGHTINGS = {
    "detection_per_step": ("detection per step", ".3f"),
    "peak_detection": ("peak detection", ".3f"),
    "alarm_rate": ("alarm rate", ".1%"),
    "guess_accuracy": ("likeliest state right", ".1%"),
    "cells_off": ("cells off", ".2f"),
    "goal_known_after": ("steps to know the goal", ".1f"),
}
"""The measures of one observer, with their labels and formats in tables."""

_SHARES = (
    "arrival_rate",
    "alarm_rate",
    "guess_accuracy",
    "replaced_per_step",
    "surprised_per_step",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sightings:
    """What the adversary made of an agent, and with `audit_` before each name, an audit's observer.

    A measure is None where it does not apply.

    Attributes:
        detection_per_step: its belief that the ego is where it is, as the exposure counts that.
        peak_detection: the highest detection in an episode, once the ego has acted.
        alarm_rate: the share of episodes whose peak reached `alarm`.
        guess_accuracy: the share of steps at which its likeliest state was the true one.
        cells_off: on a grid, the straight distance from its likeliest cell to the true one.
        goal_known_after: with goals, the steps until the true one became its likeliest for good.
    """

    detection_per_step: Estimate
    peak_detection: Estimate | None = None
    alarm_rate: Estimate | None = None
    guess_accuracy: Estimate | None = None
    cells_off: Estimate | None = None
    goal_known_after: Estimate | None = None
    audit_detection_per_step: Estimate | None = None
    audit_peak_detection: Estimate | None = None
    audit_alarm_rate: Estimate | None = None
    audit_guess_accuracy: Estimate | None = None
    audit_cells_off: Estimate | None = None
    audit_goal_known_after: Estimate | None = None

    def estimates(self) -> dict[str, Estimate]:
        """Every `Estimate`, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Estimate)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Measures(Sightings):
    """How an agent did. A figure per step is a total over all episodes, over their steps.

    Attributes:
        discounted_return: of the env's reward, from reset.
        audit_return: the same, with detection and surprises those of the audit's observer.
        nominal_return: the same, of the unweighted nominal reward R(x, u).
        reward_per_step: the nominal reward, unweighted.
        arrival_rate: the share of episodes that reached a terminal state.
        episode_length: in steps.
        replaced_per_step: the share of actions that were prohibited, and so replaced.
        surprised_per_step, audit_surprised_per_step: the share of steps that surprised each.
        seconds_per_decision: the agent's time, with its decisions made in batches.
    """

    discounted_return: Estimate
    audit_return: Estimate | None = None
    nominal_return: Estimate
    reward_per_step: Estimate
    arrival_rate: Estimate
    episode_length: Estimate
    replaced_per_step: Estimate
    surprised_per_step: Estimate
    audit_surprised_per_step: Estimate | None = None
    seconds_per_decision: float


def estimate_class(name: str) -> type[Estimate]:
    return Proportion if name.removeprefix("audit_") in _SHARES else Estimate


class Tally:
    """Each episode's totals, by the name of their measure."""

    def __init__(self, problem: Problem, episodes: int, alarm: float | None) -> None:
        self._problem, self._alarm = problem, alarm
        self.totals: dict[str, Floats] = defaultdict(lambda: np.zeros(episodes))
        self._per_step = {"reward_per_step", "replaced_per_step"}

    def add(self, step: Transition) -> None:
        """Count a step, and what the adversary made of it."""
        outcome, weight = step.outcome, self._problem.model.discount**step.t
        summed: dict[str, Any] = {
            "discounted_return": weight * outcome.reward,
            "nominal_return": weight * outcome.nominal_reward,
            "reward_per_step": outcome.nominal_reward,
            "arrival_rate": outcome.terminated,
            "episode_length": 1,
            "replaced_per_step": outcome.replaced,
        }
        for name, values in summed.items():
            self.totals[name][step.rows] += values
        self._add_sighting("", step, step.before.belief, outcome.detection, outcome.surprised)

    def add_audit(self, step: Transition, beliefs: Floats, surprised: Bools) -> None:
        """Count what a second observer made of the step, from its beliefs before it."""
        problem, x = self._problem, step.before.x
        detection = problem.detection(x, beliefs)
        surprised = surprised & ~problem.tables.terminal[x]
        reward = problem.w_nominal * step.outcome.nominal_reward - problem.w_detection * detection
        reward -= problem.surprise_cost * surprised
        self.totals["audit_return"][step.rows] += problem.model.discount**step.t * reward
        self._add_sighting("audit_", step, beliefs, detection, surprised)

    def _add_sighting(
        self, prefix: str, step: Transition, beliefs: Floats, detection: Floats, surprised: Bools
    ) -> None:
        x, grid = step.before.x, self._problem.model.grid
        guess = beliefs.argmax(axis=1)
        summed: dict[str, Any] = {
            "detection_per_step": detection,
            "surprised_per_step": surprised,
            "guess_accuracy": guess == x,
        }
        # No agent can help the detection at reset, which is 1 wherever the start is known.
        earned = detection * (step.t > 0)
        highest: dict[str, Any] = {"peak_detection": earned}
        if self._alarm is not None:
            highest["alarm_rate"] = earned >= self._alarm
        if grid is not None:
            if grid.goals:
                by_goal = beliefs.reshape(len(x), len(grid.goals), -1)
                guess = by_goal.sum(axis=1).argmax(axis=1)
                known = _leads(by_goal.sum(axis=2), x // by_goal.shape[2])
                highest["goal_known_after"] = np.where(known, 0, step.t + 1)
            summed["cells_off"] = np.hypot(*(grid.cells[guess] - grid.cells[x]).T)
        for name, values in summed.items():
            self.totals[prefix + name][step.rows] += values
            self._per_step.add(prefix + name)
        for name, values in highest.items():
            totals = self.totals[prefix + name]
            totals[step.rows] = np.maximum(totals[step.rows], values)

    def estimates(self) -> Iterator[tuple[str, Estimate]]:
        for name, totals in self.totals.items():
            kind, lengths = estimate_class(name), self.totals["episode_length"]
            yield (
                name,
                kind.of_ratio(totals, lengths) if name in self._per_step else kind.of(totals),
            )


def _leads(odds: Floats, true: Ints) -> Bools:
    """[B]: whether each row's `true` column is ahead of every other, and not just level."""
    own = odds[np.arange(len(true)), true]
    alone: Bools = (odds >= own[:, None] - _TIE).sum(axis=1) == 1
    return alone
