"""A second observer, whom the ego did not plan for. It only watches, and changes no episode.

The assumed adversary's belief and the ego's memory of observations follow from the observations
alone. So an observer who knows the ego's policy can work out the probability p(u | x) of each
action in every state, and its filter is exact:

    q'(x') ∝ Σ_x q(x) Σ_u p(u | x) transitions[u, x, x'] sensor[u, x', y]
"""

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from detenv import backend, probabilities
from detenv.adversary import Adversary
from detenv.arrays import Bools, Floats, Ints
from detenv.formats.model_archive import same_model
from detenv.problem import Problem
from planners.agents.policy import Policy, Seen, rows_of
from planners.evaluation.rollout import Transition, batch_size, choice_of

Audit: TypeAlias = Adversary | Literal["informed"]

# Rounding can tip a near tie the other way in another batch, so a rare change of mind is no proof.
_TOLERATED_CHANGES, _TOLERATED_SHARE, _SAME_PROBABILITY = 2, 1e-3, 1e-3


def checked_audit(audit: object, problem: Problem) -> Audit | None:
    """`audit`, if it can watch `problem`."""
    if isinstance(audit, Adversary):
        if audit.model is not problem.model and not same_model(audit.model, problem.model):
            raise ValueError("audit watches another model: build it as Adversary(problem.model)")
        return audit
    if isinstance(audit, str) and audit == "informed":
        return "informed"
    if audit is not None:
        raise ValueError(f"audit must be 'informed' or a detenv.Adversary, got {audit!r}")
    return None


def compiled(adversary: Adversary) -> Adversary:
    """One with the same assumptions, and the library's own filter."""
    if not adversary.has_own_filter:
        return adversary
    return Adversary(adversary.model, prior=adversary.prior, policy=adversary.policy)


def observer_for(
    audit: Audit | None, policy: Policy, problem: Problem, on_prohibited: str
) -> "Observer | None":
    """The observer that `audit` names."""
    if isinstance(audit, Adversary):
        return UsersObserver(audit) if audit.has_own_filter else Observer(audit)
    return InformedObserver(policy, problem, on_prohibited == "replace") if audit else None


class Observer:
    """Runs an adversary's filter over the transitions of `play`, which it must see in order."""

    _beliefs: Floats  # [B, X], a row for each running episode

    def __init__(self, adversary: Adversary) -> None:
        self._adversary = adversary

    def watch(self, step: Transition) -> tuple[Floats, Bools]:
        """Its beliefs before this step, and whether the step surprised it."""
        if step.t == 0:
            self._beliefs = backend.first_beliefs(self._adversary, step.before.readings)
        before = self._beliefs
        after, surprised = self._update(step)
        ended = step.outcome.terminated
        self._beliefs = after[~ended] if ended.any() else after
        return before, surprised

    def _update(self, step: Transition) -> tuple[Floats, Bools]:
        return backend.next_beliefs(self._adversary, self._beliefs, step.readings)


class UsersObserver(Observer):
    """Calls a subclass's own `update`. Its first belief and its surprises are as usual."""

    def __init__(self, adversary: Adversary) -> None:
        super().__init__(compiled(adversary))
        self._own = adversary

    def _update(self, step: Transition) -> tuple[Floats, Bools]:
        model, name = self._own.model, f"the belief from {type(self._own).__name__}.update"
        ys = step.readings.copy() if model.n_observations is None else step.y.tolist()
        beliefs = [
            probabilities.beliefs(name, self._own.update(belief, y), (model.n_states,))
            for belief, y in zip(self._beliefs.copy(), ys, strict=True)
        ]
        return np.array(beliefs), super()._update(step)[1]


class InformedObserver(Observer):
    """Knows the true start distribution and the ego's policy.

    Like the paper's adversary it is not told whether the episode has ended: belief that reaches a
    terminal state stays there, under the nominal action, until observations rule it out.
    """

    def __init__(self, policy: Policy, problem: Problem, replacing: bool) -> None:
        super().__init__(Adversary(problem.model))
        self._policy, self._problem, self._replacing = policy, problem, replacing
        self._moves = problem.tables.moves.csr(len(problem.tables.state))
        self._repeats = self._changes = 0

    def _update(self, step: Transition) -> tuple[Floats, Bools]:
        n_actions = self._problem.model.n_actions
        lanes, x = np.nonzero(self._beliefs)
        odds = self._applied(step, lanes, x)
        pairs, u = np.nonzero(odds)
        lanes, x = lanes[pairs], x[pairs]
        choices = sparse.csr_array(
            (self._beliefs[lanes, x] * odds[pairs, u], (lanes, x * n_actions + u)),
            shape=(len(self._beliefs), self._moves.shape[0]),
        )
        predicted = (choices @ self._moves).toarray()
        return backend.conditioned(self._adversary, predicted, step.readings)

    def _applied(self, step: Transition, lanes: Ints, x: Ints) -> Floats:
        """[N, U]: how likely the env is to apply each action, if ego `lanes[i]` is in `x[i]`."""
        problem, seen = self._problem, step.before
        odds = self._as_odds(problem.model.nominal.policy[x])
        acting = np.flatnonzero(~problem.tables.terminal[x])
        lanes, x = lanes[acting], x[acting]
        masks = backend.masks_at(problem, seen.belief, lanes, x)
        if (tables := self._policy.tables(step.memory)) is not None:
            chosen = tables[lanes, x]
        else:
            chosen = self._asked(step, lanes, x, masks)
        if self._replacing and len(barred := np.flatnonzero(~masks.all(axis=1))):
            moved = (chosen[barred] * ~masks[barred]).sum(axis=1)
            chosen[barred] *= masks[barred]
            chosen[barred, backend.replacements(problem, x[barred], masks[barred])] += moved
        odds[acting] = chosen
        return odds

    def _asked(self, step: Transition, lanes: Ints, x: Ints, masks: Bools) -> Floats:
        """What the policy would choose. About the true states, it must agree with itself."""
        self._policy.require_public()
        seen, size, chosen = step.before, batch_size(self._problem), np.empty(masks.shape)
        for first in range(0, len(x), size):
            part = slice(first, first + size)
            own = lanes[part]
            known = seen.belief[own], masks[part].copy(), seen.y[own], seen.readings[own]
            supposed = Seen(seen.t, x[part].copy(), *known, seen.random)
            choice = choice_of(self._policy, rows_of(step.memory, own), supposed)
            chosen[part] = self._as_odds(choice)
        real = x == seen.x[lanes]
        played = self._as_odds(step.choice[lanes[real]])
        self._repeats += len(played)
        self._changes += int((np.abs(chosen[real] - played) > _SAME_PROBABILITY).any(axis=1).sum())
        if self._changes > _TOLERATED_CHANGES + _TOLERATED_SHARE * self._repeats:
            raise ValueError(
                "the informed audit needs a deterministic agent, or one that gives its "
                "probabilities, but shown the same observation again this one changed its choice "
                f"{self._changes} times in {self._repeats}"
            )
        chosen[real] = played
        return chosen

    def _as_odds(self, choice: Ints | Floats) -> Floats:
        odds = (
            choice if choice.ndim == 2 else choice[:, None] == range(self._problem.model.n_actions)
        )
        return np.asarray(odds, np.float64)
