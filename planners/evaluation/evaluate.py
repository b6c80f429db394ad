"""Measure one agent."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from detenv.arrays import Floats
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.evaluation.audit import Audit, observer_for
from planners.evaluation.measures import SIGHTINGS, Measures, Tally
from planners.evaluation.reports import html_table
from planners.evaluation.trial import Trial

_FIRST = ("discounted_return", "audit_return", "nominal_return", "reward_per_step")


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Measures):
    """What `evaluate` found: the `Measures`, its settings, and some arrays.

    Attributes:
        returns: [episodes], each episode's discounted return, for paired comparisons.
        audit_returns: the same for `audit_return`, or None.
    """

    episodes: int
    steps: int
    seed: int
    alarm: float | None
    deterministic: bool
    on_prohibited: str
    returns: Floats = field(repr=False)
    audit_returns: Floats | None = field(repr=False)
    _running: Floats = field(repr=False)  # [2, the steps of the longest episode]

    @cached_property
    def running_reward(self) -> Floats:
        """[steps], the reward per step over steps 0 to t."""
        return np.pad(self._running[0], (0, self.steps - self._running.shape[1]), "edge")

    @cached_property
    def running_detection(self) -> Floats:
        """[steps], the detection per step over steps 0 to t."""
        return np.pad(self._running[1], (0, self.steps - self._running.shape[1]), "edge")

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        scalars = {name: value for name, value in vars(self).items() if np.isscalar(value)}
        return scalars | {
            name: {"mean": estimate.mean, "stderr": estimate.stderr}
            for name, estimate in self.estimates().items()
        }

    def _repr_html_(self) -> str:
        return html_table(extent(self.episodes, self.steps), HEADER, rows_of(self), [NOTE])


HEADER = ("measure", "mean", "standard error")
NOTE = f"Guess accuracy is the share of steps with the {SIGHTINGS['guess_accuracy'][0]}."


def rows_of(result: Evaluation, *, left_out: tuple[str, ...] = ()) -> list[tuple[str, str, str]]:
    """The table of an evaluation, under `HEADER`."""
    estimates = result.estimates()
    paired = [prefix + name for name in SIGHTINGS for prefix in ("", "audit_")]
    return [
        (
            name.replace("_", " "),
            f"{estimates[name].mean:.4f}",
            f"{estimates[name].stderr:.4f}" if result.episodes > 1 else "-",
        )
        for name in dict.fromkeys([*_FIRST, *paired, *estimates])
        if name in estimates and name not in left_out
    ]


def extent(episodes: int, steps: int) -> str:
    return f"{episodes} episode{'s' * (episodes > 1)} of up to {steps} steps"


def evaluate(
    agent: Any,
    problem: Problem,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    seed: int = 0,
    audit: Audit | None = None,
    alarm: float | None = None,
    deterministic: bool = True,
    on_prohibited: str | None = None,
    progress: bool = False,
) -> Evaluation:
    """Play `episodes` of at most `steps` steps, and measure them.

    Args:
        agent: a planner, a Stable-Baselines3 model, a `batched` function, or a function from one
            observation to an action or to probabilities. A function may also name `mask`, `info`,
            `random` (a seeded generator) and `memory` (a dict for each episode).
        steps: by default 200, or more for a far target or a discount near 1. If that still
            leaves out a tenth of the discounted weight, there is a `RuntimeWarning`.
        seed: agents evaluated with the same seed meet the same random numbers.
        audit: a second observer, whom the ego did not plan for: any `Adversary` of the same
            model, or "informed" for one who knows the agent's policy. That one asks the agent
            about every state it holds possible, at every step.
        alarm: a level of detection, for `alarm_rate`.
        deterministic: take the likeliest action of a model, or of a function that gives
            probabilities. False draws from them. `Covert` and its like always draw.
        on_prohibited: as in the env. By default "replace", but "allow" for `Covert`.
        progress: show a progress bar on a terminal.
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
    )
    result = measure(agent, problem, trial, progress=progress)
    trial.warn_if_cut_off(problem, result.arrival_rate.mean)
    return result


def measure(agent: Any, problem: Problem, trial: Trial, *, progress: bool = False) -> Evaluation:
    """`evaluate`, with its settings checked already."""
    policy = trial.policy_of(agent, problem)
    on_prohibited = trial.rule_for(policy)
    observer = observer_for(trial.audit, policy, problem, on_prohibited)
    tally, seconds, done = Tally(problem, trial.episodes, trial.alarm), 0.0, 0
    by_step = np.zeros((min(trial.steps, 1024), 3))
    with progress_bar("evaluating", trial.episodes * trial.steps, shown=progress) as report:
        for step in trial.play(policy, problem):
            tally.add(step)
            if observer:
                tally.add_audit(step, *observer.watch(step))
            if step.t == len(by_step):
                by_step = np.vstack([by_step, np.zeros_like(by_step)])
            outcome, running = step.outcome, len(step.episodes)
            by_step[step.t] += running, outcome.nominal_reward.sum(), outcome.detection.sum()
            seconds += step.seconds
            done += running + int(outcome.terminated.sum()) * (trial.steps - 1 - step.t)
            report(done)

    so_far = by_step[by_step[:, 0] > 0].cumsum(axis=0).T
    return Evaluation(
        episodes=trial.episodes,
        steps=trial.steps,
        seed=trial.seed,
        alarm=trial.alarm,
        deterministic=trial.deterministic,
        on_prohibited=on_prohibited,
        returns=tally.totals["discounted_return"],
        audit_returns=tally.totals.get("audit_return"),
        _running=so_far[1:] / so_far[0],
        seconds_per_decision=float(seconds / so_far[0, -1]),
        **dict(tally.estimates()),
    )
