"""The filter on one belief, within its support, for any number of independent sensors.

    posterior(x') ∝ Σ_a predicted(a) Π_k sensor_k[signal(a), reading_k]

over the arrivals a in x'; `filter` defines arrivals and signals. A step costs in proportion to the
states that hold belief and to the sensors, and no joint observation is ever listed.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.filter import FLOOR, clipped
from detenv.kernels.sparse import Sparse, entries
from detenv.kernels.streams import scrambled
from detenv.kernels.types import (
    Bool1D,
    Float1D,
    Float2D,
    Index1D,
    Index2D,
    Int1D,
    Int2D,
    Out,
    Scratch,
)

_LOG_FLOOR = math.log(FLOOR)


class Factors(NamedTuple):
    """K sensors, with their rows and their readings numbered end to end."""

    rows: Index2D  # [c, K]: each signal's row of each sensor
    tables: Sparse  # [row, column]
    logs: Sparse  # [column, row]: the logarithms of `tables`, transposed
    offsets: Int1D  # [K]: a reading's column is the reading plus this
    listed: bool  # the model also has the joint sensor, which these must then agree with


class Tracker(NamedTuple):
    """What the adversary knows and assumes."""

    factors: Factors
    onward: Sparse  # [x, a]: the transitions under the policy that it expects
    state: Index1D  # [a]
    signal: Index1D  # [a]
    restart: Float1D  # [a]: the prediction that it falls back on when surprised


class Work(NamedTuple):
    """Scratch space. Every use leaves it clean, so that none has to clear it all."""

    predicted: Float1D  # [a]: clean is 0
    arrivals: Index1D  # [a + 1]: those that are predicted
    pooled: Float1D  # [c]: `predicted`, by signal; clean is 0
    signals: Index1D  # [c + 1]: those that are predicted
    gains: Float1D  # [c]: their likelihoods, as shares of the greatest
    logs: Float1D  # [row]: of the readings; clean is minus infinity
    support: Index1D  # [X + 1]

    @classmethod
    def clean(cls, tracker: Tracker) -> Self:
        n_arrivals, n_signals = len(tracker.state), len(tracker.factors.rows)
        return cls(
            np.zeros(n_arrivals),
            np.empty(n_arrivals + 1, np.uint32),
            np.zeros(n_signals),
            np.empty(n_signals + 1, np.uint32),
            np.empty(n_signals),
            np.full(len(tracker.factors.tables.starts) - 1, -math.inf),
            np.empty(len(tracker.onward.starts), np.uint32),
        )


@kernel
def read(factors: Factors, signal: int, draw: float, out: Out[Int1D]) -> None:
    """Draw each sensor's reading. Listed sensors give what the joint one would for this `draw`."""
    tables, left = factors.tables, draw
    for k in range(len(out)):
        row = factors.rows[signal, k]
        # One number has too few digits to be shared out among many sensors.
        left = left if factors.listed else scrambled(draw, k)
        at, last = np.int64(tables.starts[row]), np.int64(tables.starts[row + 1]) - 1
        while at < last and tables.values[at] <= left:
            left -= tables.values[at]
            at += 1
        left /= tables.values[at]
        out[k] = tables.columns[at] - factors.offsets[k]


@kernel
def find_support(belief: Float1D, out: Out[Index1D]) -> int:
    """List the states that hold belief, and count them."""
    size = 0
    for x in range(len(belief)):
        out[size] = x
        size += belief[x] > 0
    return size


@kernel
def predict(onward: Sparse, belief: Float1D, support: Index1D, work: Out[Work]) -> int:
    """predicted[a] = Σ_x belief[x] onward[x, a]. Returns how many arrivals that lists."""
    count = 0
    for x in support:
        for k in entries(onward, x):
            a = onward.columns[k]
            # Counting, rather than testing, leaves no random branch to mispredict.
            work.arrivals[count] = a
            count += work.predicted[a] == 0
            work.predicted[a] += belief[x] * onward.values[k]
    return count


@kernel
def assume(predicted: Float1D, work: Out[Work]) -> int:
    """Take a prediction as given, in place of `predict`."""
    count = find_support(predicted, work.arrivals)
    for a in work.arrivals[:count]:
        work.predicted[a] = predicted[a] if predicted[a] > FLOOR**2 else FLOOR**2
    return count


@kernel
def pool(tracker: Tracker, count: int, work: Out[Work]) -> int:
    """Sum the `count` predicted arrivals by signal. Returns how many signals that lists."""
    kinds = 0
    for a in work.arrivals[:count]:
        c = tracker.signal[a]
        work.signals[kinds] = c
        kinds += work.pooled[c] == 0
        work.pooled[c] += work.predicted[a]
    return kinds


@kernel
def forget(tracker: Tracker, count: int, work: Out[Work]) -> None:
    """Clean up after a prediction that is not conditioned."""
    for a in work.arrivals[:count]:
        work.predicted[a] = work.pooled[tracker.signal[a]] = 0.0


@kernel
def weigh(factors: Factors, readings: Int1D, kinds: int, work: Out[Work]) -> float:
    """Set the pooled signals' gains. Returns Σ gain × pooled, which is 0 for a surprise."""
    _spread(factors, readings, 0.0, work.logs)
    best, total = -math.inf, 0.0
    for c in work.signals[:kinds]:
        log = 0.0
        for k in range(len(readings)):
            log += work.logs[factors.rows[c, k]]
        work.gains[c] = log = _LOG_FLOOR if factors.listed and -math.inf < log < _LOG_FLOOR else log
        best = log if log > best else best
    for c in work.signals[:kinds]:
        log = work.gains[c]
        gain = 0.0 if log == -math.inf else clipped(math.exp(log - best) + 1e-300)
        total += gain * work.pooled[c]
        work.gains[c], work.pooled[c] = gain, 0.0
    _spread(factors, readings, -math.inf, work.logs)
    return total


@kernel
def _spread(factors: Factors, readings: Int1D, added: float, out: Out[Float1D]) -> None:
    """Write each row's log-likelihood of its sensor's reading, plus `added`."""
    for k in range(len(readings)):
        for m in entries(factors.logs, readings[k] + factors.offsets[k]):
            out[factors.logs.columns[m]] = factors.logs.values[m] + added


@kernel
def observe(
    tracker: Tracker,
    readings: Int1D,
    count: int,
    work: Scratch[Work],
    belief: Out[Float1D],
    support: Out[Index1D],
) -> tuple[int, bool]:
    """Condition the prediction, into a `belief` of zeros.

    Returns the size of its support, which is 0 if no state gives such readings, and whether they
    were a surprise.
    """
    surprised = False
    while True:
        total = weigh(tracker.factors, readings, pool(tracker, count, work), work)
        if total > 0 or surprised:
            break
        forget(tracker, count, work)
        count, surprised = assume(tracker.restart, work), True
    size, scale = 0, 1 / total if total > 0 else 0.0
    for a in work.arrivals[:count]:
        x, mass = tracker.state[a], work.gains[tracker.signal[a]] * scale * work.predicted[a]
        support[size] = x
        size += (mass > 0) & (belief[x] == 0)
        belief[x], work.predicted[a] = clipped(belief[x] + mass), 0.0
    return size, surprised


def updated(
    tracker: Tracker, given: Floats, is_predicted: bool, readings: Ints
) -> tuple[Floats, Bools]:
    """`_update_all`, into new beliefs [B, X] and surprises [B]."""
    beliefs = np.zeros((len(given), len(tracker.onward.starts) - 1))
    surprised = np.empty(len(given), np.bool_)
    _update_all(tracker, given, is_predicted, readings, Work.clean(tracker), beliefs, surprised)
    return beliefs, surprised


@entry
def _update_all(
    tracker: Tracker,
    given: Float2D,
    is_predicted: bool,
    readings: Int2D,
    work: Scratch[Work],
    beliefs: Out[Float2D],
    surprised: Out[Bool1D],
) -> None:
    """Condition each row of `given`: a prediction, or else a belief to predict from."""
    for i in range(len(given)):
        if is_predicted:
            count = assume(given[i], work)
        else:
            size = find_support(given[i], work.support)
            count = predict(tracker.onward, given[i], work.support[:size], work)
        surprised[i] = observe(tracker, readings[i], count, work, beliefs[i], work.support)[1]


@entry
def weigh_all(tracker: Tracker, readings: Int2D, work: Scratch[Work], out: Out[Float2D]) -> None:
    """out[i, c] = the gain of signal c for readings[i]."""
    for c in range(out.shape[1]):
        work.signals[c] = c
    for i in range(len(readings)):
        weigh(tracker.factors, readings[i], out.shape[1], work)
        for c in range(out.shape[1]):
            out[i, c] = work.gains[c]
