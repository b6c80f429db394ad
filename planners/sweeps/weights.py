"""Which weights to try."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from detenv import checks
from detenv.model import Model
from planners.evaluation.engine import Weights

_DEFAULT_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
_CLOSEST_SHARES = 1e-9


def default_weights(model: Model) -> list[Weights]:
    """(1 - w, w) from (1, 0) to (0, 1), with w_nominal scaled to rewards far from 1 in size."""
    rewards = model.rewards[np.arange(model.n_states), model.nominal.policy]
    ongoing = np.abs(np.delete(rewards, model.terminal))
    scale = 10.0 ** round(math.log10(ongoing.mean())) if ongoing.any() else 1.0
    between = [(float(f"{(1 - w) / scale:.2g}"), w) for w in _DEFAULT_SHARES]
    return checked_weights([(1, 0), *between, (0.5, 0.5), (0, 1)])


def checked_weights(weights: Any) -> list[Weights]:
    """Distinct pairs, from the one that cares least about hiding to the one that cares most."""
    if isinstance(weights, str) or not isinstance(weights, Iterable):
        raise ValueError(f"weights must be a list of pairs, got {weights!r}")
    pairs = set(map(_checked_pair, weights))
    if not pairs:
        raise ValueError("weights is empty: give at least one pair")
    return sorted(pairs, key=caution)


def caution(weights: Weights) -> tuple[float, Weights]:
    """A key that sorts weights by detection's share of them."""
    return _share(weights), weights


def weights_between(first: Weights, second: Weights) -> Weights | None:
    """The roundest weights about halfway, or None if there is no room."""
    low, high = sorted((_share(first), _share(second)))
    if high - low < _CLOSEST_SHARES:
        return None
    middle, slack = (low + high) / 2, (high - low) / 8
    digits = next(n for n in itertools.count(1) if abs(round(middle, n) - middle) <= slack)
    share = round(middle, digits) + 0.0
    return round(1 - abs(share), digits), share


def _share(weights: Weights) -> float:
    return weights[1] / (weights[0] + abs(weights[1]))


def _checked_pair(pair: Any) -> Weights:
    try:
        w_nominal, w_detection = pair
    except (TypeError, ValueError):
        raise ValueError(f"weights must be (w_nominal, w_detection) pairs, got {pair!r}") from None
    w_nominal = checks.number("w_nominal", w_nominal, least=0)
    w_detection = checks.number("w_detection", w_detection)
    if w_nominal == w_detection == 0:
        raise ValueError("weights (0, 0) leave the agent nothing to aim for")
    return w_nominal + 0.0, w_detection + 0.0  # Adding 0 turns -0.0 into 0.0.
