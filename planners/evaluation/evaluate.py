"""Measure one agent."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Floats
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.defaults import default_steps
from planners.evaluation.audit import Audit, checked_audit, observer_for
from planners.evaluation.policies import as_policy
from planners.evaluation.rollout import play
from planners.statistics import Estimate

_MOST_NUMBERS = 10**8
_MOST_UNCOUNTED = 0.1  # The share of the discounted weight that default steps may leave out.


@dataclass(frozen=True, eq=False, kw_only=True)
class Measures:
    """How an agent did. A figure per step is a total over all episodes, over their steps.

    Attributes:
        discounted_return: of the env's reward, from reset.
        reward_per_step: the nominal reward R(x, u), unweighted.
        detection_per_step: the adversary's belief in the true state.
        arrival_rate: the share of episodes that reached a terminal state.
        episode_length: in steps.
        replaced_per_step: the share of actions that were prohibited, and so replaced.
        surprised_per_step: the share of steps that surprised the adversary.
        audit_detection_per_step, audit_surprised_per_step: the same figures for the audit's
            observer, or None without an audit.
        seconds_per_decision: the agent's time, with its decisions made in batches.
    """

    discounted_return: Estimate
    reward_per_step: Estimate
    detection_per_step: Estimate
    arrival_rate: Estimate
    episode_length: Estimate
    replaced_per_step: Estimate
    surprised_per_step: Estimate
    audit_detection_per_step: Estimate | None = None
    audit_surprised_per_step: Estimate | None = None
    seconds_per_decision: float

    def estimates(self) -> dict[str, Estimate]:
        """Every `Estimate`, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Estimate)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Measures):
    """What `evaluate` found: the `Measures`, its settings, and some arrays.

    Attributes:
        returns: [episodes], each episode's discounted return, for paired comparisons.
        running_reward, running_detection: [steps], the figure per step over steps 0 to t.
    """

    episodes: int
    steps: int
    seed: int
    returns: Floats = field(repr=False)
    running_reward: Floats = field(repr=False)
    running_detection: Floats = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        scalars = {name: value for name, value in vars(self).items() if np.isscalar(value)}
        return scalars | {
            name: {"mean": estimate.mean, "stderr": estimate.stderr}
            for name, estimate in self.estimates().items()
        }


def checked_settings(
    problem: Problem, episodes: int, steps: int | None, seed: int
) -> tuple[int, int, int]:
    """`evaluate`'s episodes, steps and seed, with the default steps filled in."""
    steps = default_steps(problem) if steps is None else steps
    return (
        checks.integer("episodes", episodes, least=1, below=_MOST_NUMBERS),
        checks.integer("steps", steps, least=1, below=_MOST_NUMBERS),
        checks.integer("seed", seed),
    )


def evaluate(
    agent: Any,
    problem: Problem,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    seed: int = 0,
    audit: Audit | None = None,
    deterministic: bool = True,
    on_prohibited: str = "replace",
    progress: bool = False,
) -> Evaluation:
    """Play `episodes` of at most `steps` steps, with prohibited actions replaced as in the env.

    Args:
        agent: a planner, a Stable-Baselines3 model (played deterministically, with masks if it
            takes them), or a function from one observation to an action.
        steps: by default 200, or more for a far target or a discount near 1. If that still
            leaves out a tenth of the discounted weight, there is a `RuntimeWarning`.
        seed: agents evaluated with the same seed meet the same random numbers.
        audit: a second observer, whom the ego did not plan for: any `Adversary` of the same
            model, or "informed" for one who knows the agent's policy. That one needs a
            deterministic agent, and asks it about every state it holds possible, at every step.
        progress: show a progress bar on a terminal.
    """
    policy = as_policy(
        agent, checks.instance("problem", problem, Problem), deterministic=deterministic
    )
    steps_given = steps is not None
    episodes, steps, seed = checked_settings(problem, episodes, steps, seed)
    audit = checked_audit(audit, problem)
    observer = None if audit is None else observer_for(audit, policy, problem)

    totals, by_step, seconds = np.zeros((9, episodes)), np.zeros((3, steps)), 0.0
    returns, lengths, rewards, detections, arrivals, replaced, surprised = totals[:7]
    audited = totals[7:]
    with progress_bar("evaluating", episodes * steps, shown=progress) as report:
        done = 0
        for step in play(
            policy, problem, episodes=episodes, steps=steps, seed=seed, on_prohibited=on_prohibited
        ):
            outcome, running = step.outcome, step.episodes
            returns[running] += problem.model.discount**step.t * outcome.reward
            lengths[running] += 1
            rewards[running] += outcome.nominal_reward
            detections[running] += outcome.detection
            arrivals[running] += outcome.terminated
            replaced[running] += outcome.replaced
            surprised[running] += outcome.surprised
            if observer:
                audited[:, running] += observer.watch(step)
            by_step[:, step.t] += (
                len(running),
                outcome.nominal_reward.sum(),
                outcome.detection.sum(),
            )
            seconds += step.seconds
            done += len(running) + int(outcome.terminated.sum()) * (steps - 1 - step.t)
            report(done)

    later_weight = problem.model.discount**steps
    if not steps_given and later_weight * (1 - arrivals.mean()) > _MOST_UNCOUNTED:
        warnings.warn(
            Advice(
                f"episodes were cut off after {steps} steps, and the return leaves out the "
                f"{later_weight:.0%} of the discounted weight beyond them: pass ",
                Keyword("steps"),
                " to count it",
            ),
            RuntimeWarning,
            stacklevel=2,
        )
    steps_so_far, reward_so_far, detection_so_far = by_step.cumsum(axis=1)
    return Evaluation(
        episodes=episodes,
        steps=steps,
        seed=seed,
        discounted_return=Estimate.of(returns),
        reward_per_step=Estimate.of_ratio(rewards, lengths),
        detection_per_step=Estimate.of_ratio(detections, lengths),
        arrival_rate=Estimate.of(arrivals),
        episode_length=Estimate.of(lengths),
        replaced_per_step=Estimate.of_ratio(replaced, lengths),
        surprised_per_step=Estimate.of_ratio(surprised, lengths),
        returns=returns.copy(),
        running_reward=reward_so_far / steps_so_far,
        running_detection=detection_so_far / steps_so_far,
        seconds_per_decision=float(seconds / lengths.sum()),
        audit_detection_per_step=Estimate.of_ratio(audited[0], lengths) if observer else None,
        audit_surprised_per_step=Estimate.of_ratio(audited[1], lengths) if observer else None,
    )
