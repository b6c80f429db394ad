"""Masks, without a list of the observations that the adversary holds possible.

The readings that a signal can give form a box, one side for each sensor. Arriving with that signal
can surprise the adversary unless the boxes of the signals that it predicts cover that box.
"""

from typing import NamedTuple, Self

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.rules import Rules, allow, is_safe
from detenv.kernels.sparse import Sparse
from detenv.kernels.tracking import Factors, Tracker, Work, find_support, forget, pool, predict
from detenv.kernels.types import Bool1D, Bool2D, Float2D, Index1D, Int1D, Out, Scratch


class Cover(NamedTuple):
    """Scratch space. The search through a box has a level for each sensor."""

    alarms: Float2D  # [c, 1]: 1 for a signal that can surprise
    left: Int1D  # [K + 1]: how many predicted signals can give the readings chosen above
    tried: Int1D  # [K + 1]: how many of this sensor's readings were tried
    entered: Bool1D  # [K + 1]: whether one of them was followed

    @classmethod
    def empty(cls, factors: Factors) -> Self:
        n_signals, n_sensors = factors.rows.shape
        left, tried = np.empty((2, n_sensors + 1), np.int64)
        return cls(np.empty((n_signals, 1)), left, tried, np.empty(n_sensors + 1, np.bool_))


def masks_of(rules: Rules, tracker: Tracker, beliefs: Floats, lanes: Ints, x: Ints) -> Bools:
    """[N, U], the mask in x[i] under beliefs[lanes[i]]. It checks nothing."""
    masks = np.ones((len(x), rules.rewards.shape[1]), np.bool_)
    scratch = Work.clean(tracker), Cover.empty(tracker.factors)
    _mask_all(rules, tracker, *scratch, beliefs, lanes, x, masks)
    return masks


@kernel
def fill_mask(
    rules: Rules,
    factors: Factors,
    x: int,
    kinds: int,
    work: Scratch[Work],
    cover: Scratch[Cover],
    mask: Out[Bool1D],
) -> None:
    """The mask in x, given a prediction that is pooled into `kinds` signals."""
    moves, first = rules.moves, x * len(mask)
    arrivals = moves.columns[moves.starts[first] : moves.starts[first + len(mask)]]
    for a in arrivals:
        cover.alarms[rules.signal[a], 0] = -1.0
    for a in arrivals:
        c = rules.signal[a]
        if cover.alarms[c, 0] < 0:
            safe = work.pooled[c] > 0 or _is_covered(factors, c, work.signals[:kinds], cover)
            cover.alarms[c, 0] = 0.0 if safe else 1.0
    allow(rules, x, cover.alarms, 0, mask)


@kernel
def _is_covered(factors: Factors, c: int, signals: Scratch[Index1D], cover: Scratch[Cover]) -> bool:
    """Whether some of `signals` can give each set of readings that c can. It reorders them."""
    tables, k = factors.tables, 0
    cover.left[0], cover.tried[0], cover.entered[0] = len(signals), 0, False
    while k >= 0:
        if cover.left[k] == 0:
            return False
        if k == factors.rows.shape[1]:
            k -= 1
            continue
        at = np.int64(tables.starts[factors.rows[c, k]]) + cover.tried[k]
        end = np.int64(tables.starts[factors.rows[c, k] + 1])
        if at == end:
            k -= 1
            continue
        cover.tried[k] += 1
        left = 0
        for i in range(cover.left[k]):
            if _holds(tables, factors.rows[signals[i], k], tables.columns[at]):
                signals[left], signals[i] = signals[i], signals[left]
                left += 1
        # A reading that rules nothing out is covered if any other is, so forty cameras that can
        # each say anything make one branch, not 2^40.
        if left < cover.left[k] or (at == end - 1 and not cover.entered[k]):
            cover.entered[k] = True
            k += 1
            cover.left[k], cover.tried[k], cover.entered[k] = left, 0, False
    return True


@kernel
def _holds(matrix: Sparse, row: int, column: int) -> bool:
    low, end = np.int64(matrix.starts[row]), np.int64(matrix.starts[row + 1])
    high = end
    while low < high:
        middle = (low + high) >> 1
        if matrix.columns[middle] < column:
            low = middle + 1
        else:
            high = middle
    return bool(low < end and matrix.columns[low] == column)


@entry
def _mask_all(
    rules: Rules,
    tracker: Tracker,
    work: Scratch[Work],
    cover: Scratch[Cover],
    beliefs: Float2D,
    lanes: Int1D,
    x: Int1D,
    masks: Out[Bool2D],
) -> None:
    predicted_lane, count, kinds = -1, 0, 0
    for i in range(len(x)):
        belief = beliefs[lanes[i]]
        if is_safe(rules, x[i], belief[x[i]]):
            continue
        if lanes[i] != predicted_lane:
            forget(tracker, count, work)
            size = find_support(belief, work.support)
            count = predict(tracker.onward, belief, work.support[:size], work)
            predicted_lane, kinds = lanes[i], pool(tracker, count, work)
        fill_mask(rules, tracker.factors, x[i], kinds, work, cover, masks[i])
    forget(tracker, count, work)
