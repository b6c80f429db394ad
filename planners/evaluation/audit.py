"""A second observer, whom the ego did not plan for. It only watches, and changes no episode.

Write o for the belief of the assumed adversary, on which the ego acts, and q for the observer's.
Since o follows from the observations alone, an observer who knows the ego's policy can work out
the action u(x) = policy(x, o) that it would take in every state, and its filter is exact:

    q'(x') ∝ Σ_x q(x) transitions[u(x), x, x'] sensor[u(x), x', y]
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from detenv import backend
from detenv.adversary import Adversary
from detenv.arrays import Bools, Floats, Ints
from detenv.formats.model_archive import same_model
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

    _beliefs: Floats  # [B, X], a row for each running episode

    def __init__(self, adversary: Adversary) -> None:
        self._problem = Problem(adversary.model, adversary=adversary)

    def watch(self, step: Transition) -> tuple[Floats, Bools]:
        """Its detection before this step, and whether the step surprised it, as the env counts."""
        if step.t == 0:
            self._beliefs = backend.first_beliefs(self._problem.adversary, step.before.readings)
        detection = self._problem.detection(step.before.x, self._beliefs)
        beliefs, surprised = self._update(step)
        self._beliefs = beliefs[~step.outcome.terminated]
        return detection, surprised & ~self._problem.tables.terminal[step.before.x]

    def _update(self, step: Transition) -> tuple[Floats, Bools]:
        return backend.next_beliefs(self._problem.adversary, self._beliefs, step.readings)


class InformedObserver(Observer):
    """Knows the true start distribution and the ego's policy, which must be deterministic.

    Like the paper's adversary it is not told whether the episode has ended: belief that reaches a
    terminal state stays there, under the nominal action, until observations rule it out.
    """

    def __init__(self, policy: Policy, problem: Problem) -> None:
        super().__init__(Adversary(problem.model))
        self._policy, self._assumed = policy, problem
        self._moves = problem.tables.moves.csr(len(problem.tables.state))
        self._repeats = self._changes = 0

    def _update(self, step: Transition) -> tuple[Floats, Bools]:
        model, count = self._problem.model, len(step.y)
        lanes, x = np.divmod(np.flatnonzero(self._beliefs > 0), model.n_states)
        actions = self._applied_actions(step, lanes, x)
        choices = sparse.csr_array(
            (self._beliefs[lanes, x], (lanes, x * model.n_actions + actions)),
            shape=(count, self._moves.shape[0]),
        )
        predicted = (choices @ self._moves).toarray()
        return backend.conditioned(self._problem.adversary, predicted, step.readings)

    def _applied_actions(self, step: Transition, lanes: Ints, x: Ints) -> Ints:
        """What the env would apply if the ego of episode `lanes[i]` stood in `x[i]`."""
        rules, assumed = self._assumed.tables, step.before.belief
        actions = self._problem.model.nominal.policy[x]
        acting, size = np.flatnonzero(~rules.terminal[x]), batch_size(self._problem)
        for first in range(0, len(acting), size):
            pairs = acting[first : first + size]
            states, owners = x[pairs], lanes[pairs]
            beliefs, masks = (
                assumed[owners],
                backend.masks_at(self._assumed, assumed, owners, states),
            )
            t, _, _, _, y, readings, random = step.before
            seen = Seen(
                t, states.copy(), beliefs, masks.copy(), y[owners], readings[owners], random
            )
            chosen = choice_of(self._policy, rows_of(step.memory, owners), seen)
            real = states == step.before.x[owners]
            self._expect_same(chosen[real], step.actions[owners[real]])
            chosen[real] = step.actions[owners[real]]
            allowed = masks[np.arange(len(pairs)), chosen]
            actions[pairs] = np.where(
                allowed, chosen, backend.replacements(self._assumed, states, masks)
            )
        return actions

    def _expect_same(self, again: Ints, first: Ints) -> None:
        self._repeats += len(first)
        self._changes += int(np.count_nonzero(again != first))
        if self._changes > _TOLERATED_CHANGES + _TOLERATED_SHARE * self._repeats:
            raise ValueError(
                "the informed audit needs a deterministic agent, but shown the same observation "
                f"again this one changed its action {self._changes} times in {self._repeats}"
            )
