"""A second observer, whom the ego did not plan for. It only watches, and changes no episode.

Write o for the belief of the assumed adversary, on which the ego acts, and q for the observer's.
Since o follows from the observations alone, an observer who knows the ego's policy can work out
the action u(x) = policy(x, o) that it would take in every state, and its filter is exact:

    q'(x') ∝ Σ_x q(x) transitions[u(x), x, x'] sensor[u(x), x', y]
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from detenv.adversary import Adversary
from detenv.arrays import Bools, Floats, Ints
from detenv.envs.contract import opening
from detenv.formats.model_archive import same_model
from detenv.kernels.compiler import kernel
from detenv.kernels.filter import Forecast, forecast_of, normalise, posteriors_of
from detenv.kernels.rules import Rules, alarms_of, allow, best_nominal, is_safe
from detenv.problem import Problem
from planners.agents.policy import Policy, Seen, rows_of
from planners.evaluation.rollout import Transition, batch_size, choice_of

Audit: TypeAlias = Adversary | Literal["informed"]

# Rounding can tip a near tie the other way in another batch, so a rare change of mind is no proof.
_TOLERATED_CHANGES, _TOLERATED_SHARE = 2, 1e-3


def checked_audit(audit: object, problem: Problem) -> Audit | None:
    """`audit`, if it can watch `problem`."""
    if isinstance(audit, Adversary):
        if not same_model(audit.model, problem.model):
            raise ValueError("audit watches another model: build it as Adversary(problem.model)")
        return audit
    if isinstance(audit, str) and audit == "informed":
        return "informed"
    if audit is not None:
        raise ValueError(f"audit must be 'informed' or a detenv.Adversary, got {audit!r}")
    return None


def observer_for(audit: Audit, policy: Policy, problem: Problem) -> "Observer":
    """The observer that `audit` names."""
    return Observer(audit) if isinstance(audit, Adversary) else InformedObserver(policy, problem)


class Observer:
    """Runs an adversary's filter over the transitions of `play`, which it must see in order."""

    _beliefs: Floats  # [X, B], a lane for each running episode

    def __init__(self, adversary: Adversary) -> None:
        self._problem = Problem(adversary.model, adversary=adversary)
        self._tables = adversary.tables
        self._opening = opening(self._problem)
        self._every_y = np.ones(adversary.model.n_observations, np.bool_)

    def watch(self, step: Transition) -> tuple[Floats, Bools]:
        """Its detection before this step, and whether the step surprised it, as the env counts."""
        if step.t == 0:
            self._beliefs = self._first_beliefs(step.before.y)
        x, lanes = step.before.x, np.arange(len(step.y), dtype=np.uint32)
        counted = ~self._problem.tables.terminal[x]
        detection = self._beliefs[x, lanes] * counted
        forecast = self._forecast(step)
        going_on = lanes[~step.outcome.terminated]
        ys = step.y[going_on].astype(np.uint32)
        self._beliefs = posteriors_of(self._tables, forecast, going_on, ys)
        return detection, (forecast.scale[step.y, lanes] == 0) & counted

    def _first_beliefs(self, ys: Ints) -> Floats:
        if not self._opening.observed:
            return np.repeat(self._opening.prior[:, None], len(ys), axis=1)
        parents = np.zeros(len(ys), np.uint32)
        return posteriors_of(self._tables, self._opening.forecast, parents, ys.astype(np.uint32))

    def _forecast(self, step: Transition) -> Forecast:
        return forecast_of(self._tables, self._beliefs, self._every_y)


class InformedObserver(Observer):
    """Knows the true start distribution and the ego's policy, which must be deterministic.

    Like the paper's adversary it is not told whether the episode has ended: belief that reaches a
    terminal state stays there, under the nominal action, until observations rule it out.
    """

    def __init__(self, policy: Policy, problem: Problem) -> None:
        super().__init__(Adversary(problem.model))
        self._policy, self._rules = policy, problem.tables
        self._moves = self._tables.moves.csr(len(self._tables.state))
        self._repeats = self._changes = 0

    def _forecast(self, step: Transition) -> Forecast:
        model, count = self._problem.model, len(step.y)
        lanes, x = np.divmod(np.flatnonzero(self._beliefs.T > 0), model.n_states)
        actions = self._applied_actions(step, lanes, x)
        choices = sparse.csr_array(
            (self._beliefs[x, lanes], (lanes, x * model.n_actions + actions)),
            shape=(count, self._moves.shape[0]),
        )
        forecast = Forecast.empty(self._tables, count)
        forecast.live[:], forecast.predicted[:] = True, (choices @ self._moves).toarray().T
        normalise(self._tables, self._every_y, forecast)
        return forecast

    def _applied_actions(self, step: Transition, lanes: Ints, x: Ints) -> Ints:
        """What the env would apply if the ego of episode `lanes[i]` stood in `x[i]`."""
        rules, assumed = self._rules, step.before.belief
        scale = forecast_of(rules.filter, np.ascontiguousarray(assumed.T), self._every_y).scale
        alarms = alarms_of(rules.filter, scale)
        actions = self._problem.model.nominal.policy[x]
        acting, size = np.flatnonzero(~rules.terminal[x]), batch_size(self._problem)
        for first in range(0, len(acting), size):
            pairs = acting[first : first + size]
            states, owners = x[pairs], lanes[pairs]
            beliefs, masks = assumed[owners], np.ones((len(pairs), rules.rewards.shape[1]), bool)
            _fill_masks(rules, states, beliefs, alarms, owners, masks)
            t, _, _, _, y, readings, random = step.before
            seen = Seen(
                t, states.copy(), beliefs, masks.copy(), y[owners], readings[owners], random
            )
            chosen = choice_of(self._policy, rows_of(step.memory, owners), seen)
            real = states == step.before.x[owners]
            self._expect_same(chosen[real], step.actions[owners[real]])
            chosen[real] = step.actions[owners[real]]
            _replace_prohibited(rules, states, masks, chosen)
            actions[pairs] = chosen
        return actions

    def _expect_same(self, again: Ints, first: Ints) -> None:
        self._repeats += len(first)
        self._changes += int(np.count_nonzero(again != first))
        if self._changes > _TOLERATED_CHANGES + _TOLERATED_SHARE * self._repeats:
            raise ValueError(
                "the informed audit needs a deterministic agent, but shown the same observation "
                f"again this one changed its action {self._changes} times in {self._repeats}"
            )


@kernel
def _fill_masks(
    rules: Rules, x: Ints, beliefs: Floats, alarms: Floats, lanes: Ints, masks: Bools
) -> None:
    """Rule out the prohibited actions in `masks`, which must hold True."""
    for i in range(len(x)):
        if not is_safe(rules, x[i], beliefs[i, x[i]]):
            allow(rules, x[i], alarms, lanes[i], masks[i])


@kernel
def _replace_prohibited(rules: Rules, x: Ints, masks: Bools, actions: Ints) -> None:
    for i in range(len(x)):
        if not masks[i, actions[i]]:
            actions[i] = best_nominal(rules, x[i], masks[i])
