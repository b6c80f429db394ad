"""An adversary's filter on batches, for any number of sensors.

Beliefs are [B, X] and readings [B, K], as in `Copies.now`. `kernels.filter` defines arrivals.
"""

from typing import Any

import numpy as np

from detenv import checks, probabilities
from detenv.adversary import Adversary
from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.masking import masks_of
from detenv.kernels.rules import Rules, replace_all
from detenv.kernels.tracking import Work, updated, weigh_all


def first_beliefs(adversary: Adversary, readings: Ints) -> Floats:
    """After a plain reset. The readings count for nothing if the sensor depends on the action."""
    prior = probabilities.beliefs("prior", adversary.prior, adversary.prior.shape)
    priors = np.repeat(prior[None], len(readings), axis=0)
    if adversary.model.sensor_depends_on_action:
        return priors
    return conditioned(adversary, priors, readings)[0]


def next_beliefs(adversary: Adversary, beliefs: Floats, readings: Ints) -> tuple[Floats, Bools]:
    """After a step, from beliefs that the filter gave; and which readings were a surprise."""
    given = _rows("beliefs", beliefs, len(readings), adversary.model.n_states)
    return updated(
        adversary.dynamics.tracker, given, False, adversary.model.joint.checked(readings)
    )


def conditioned(adversary: Adversary, predicted: Floats, readings: Ints) -> tuple[Floats, Bools]:
    """As `next_beliefs`, from a prediction of one's own, [B, arrivals]."""
    tracker = adversary.dynamics.tracker
    given = _rows("predicted", predicted, len(readings), len(tracker.state))
    return updated(tracker, given, True, adversary.model.joint.checked(readings))


def likelihoods(adversary: Adversary, readings: Ints) -> Floats:
    """[B, arrivals], each row scaled to a greatest entry of 1."""
    tracker = adversary.dynamics.tracker
    gains = np.empty((len(readings), len(tracker.factors.rows)))
    weigh_all(tracker, adversary.model.joint.checked(readings), Work.clean(tracker), gains)
    return gains.take(tracker.signal, axis=1)


def masks_under(adversary: Adversary, rules: Rules, beliefs: Floats, lanes: Ints, x: Ints) -> Bools:
    """[N, U], the mask in x[i] under beliefs[lanes[i]]. Sorted lanes are quickest."""
    tracker, model = adversary.dynamics.tracker, adversary.model
    beliefs = _rows("beliefs", beliefs, len(beliefs), model.n_states)
    x = checks.indices("x", x, model.n_states)
    lanes = checks.indices("lanes", lanes, len(beliefs)).reshape(x.shape)
    if rules.unsurprisable or (rules.covered[x].all() and beliefs[lanes, x].all()):
        return np.ones((len(x), model.n_actions), np.bool_)
    return masks_of(rules, tracker, beliefs, lanes, x)


def best_allowed(rules: Rules, x: Ints, masks: Bools) -> Ints:
    """[N], the action of highest nominal value in each mask, none of which may be all False."""
    x = checks.indices("x", x, len(rules.rewards))
    masks = np.ascontiguousarray(masks, np.bool_).reshape(len(x), rules.rewards.shape[1])
    if not masks.any(axis=1).all():
        raise ValueError("a mask allows no action")
    actions = np.empty(len(x), np.int64)
    replace_all(rules, x, masks, actions)
    return actions


def _rows(name: str, given: Any, *shape: int) -> Floats:
    rows = np.ascontiguousarray(given, np.float64)
    if rows.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {rows.shape}")
    return rows
