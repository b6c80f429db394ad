"""The filter on many beliefs at once: `anticipate` the next step, then `condition` on what came.

Two groupings keep one code path for every sensor, and make it fast:

- A *signal* c is a distinct row of the sensor. All cells at one range from a radar share one.
- An *arrival* a is a pair (next state, signal). If the sensor ignores the action, arrivals are
  just the states.

Beliefs are the columns of an [X, B] array, so that the innermost loop runs over B contiguous
*lanes* and vectorises. A lane is a copy of a small env, or a node of a search tree. This needs a
list of the observations; `tracking` has the same filter without one.
"""

from typing import NamedTuple, Self

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.sparse import Sparse, entries, mix, signed, unsigned
from detenv.kernels.types import Bool1D, Float1D, Float2D, Index1D, Int1D, Out, Scratch

FLOOR = 1e-100
"""The least positive belief, transition or sensor probability.

The filter multiplies one of each, and 1e-300 is still a normal float64: nothing underflows.
"""

ROUNDING = 1.0001e-4
"""How far from 1 the sum of a user's distribution may be: 1e-4, inclusive."""


class Filter(NamedTuple):
    """What the adversary knows and assumes, with the observations listed."""

    chain: Sparse  # [a, x]: the transitions under the policy that it expects
    sensor: Sparse  # [c, y]
    squared_sensor: Sparse  # [c, y]: its entries, squared
    emitters: Sparse  # [y, c]: the sensor, transposed
    members: Sparse  # [c, a]: 1 where arrival a has signal c
    state: Index1D  # [a]
    restart: Float1D  # [a]: the prediction that it falls back on when surprised
    restart_scale: Float1D  # [y]: that prediction's `scale`


class Forecast(NamedTuple):
    """What the adversary expects of the next step, for each of B beliefs."""

    live: Bool1D  # [c]: the signals that were worked out; the other rows are not filled
    predicted: Float2D  # [a, B]: the probability of each arrival
    pooled: Float2D  # [c, B]: of each signal
    scale: Float2D  # [y, B]: 1 / the probability of each observation, or 0 if it is impossible

    @classmethod
    def empty(cls, tables: Filter, lanes: int) -> Self:
        n_signals = len(tables.sensor.starts) - 1
        return cls(
            np.empty(n_signals, np.bool_),
            np.empty((len(tables.state), lanes)),
            np.empty((n_signals, lanes)),
            np.empty((len(tables.restart_scale), lanes)),
        )


@kernel
def anticipate(tables: Filter, beliefs: Float2D, wanted: Bool1D, out: Out[Forecast]) -> None:
    """The forecast of each belief, as far as the `wanted` observations need it."""
    predict(tables, beliefs, wanted, True, out)
    normalise(tables, wanted, out)


@kernel
def predict(
    tables: Filter, beliefs: Float2D, wanted: Bool1D, moving: bool, out: Out[Forecast]
) -> None:
    """predicted[a] = Σ_x chain[a, x] belief[x]. If not `moving`, the caller has set it."""
    emitters, members, live = tables.emitters, tables.members, out.live
    for c in range(len(live)):
        live[c] = False
    for y in range(len(wanted)):
        if wanted[y]:
            for k in entries(emitters, y):
                live[emitters.columns[k]] = True
    for c in range(len(live)):
        if live[c] and moving:
            for k in entries(members, c):
                a = signed(members.columns[k])
                mix(tables.chain, a, beliefs, out.predicted[a])


@kernel
def normalise(tables: Filter, wanted: Bool1D, out: Out[Forecast]) -> None:
    """scale[y] = 1 / Σ_a sensor[a, y] predicted[a]"""
    for c in range(len(out.live)):
        if out.live[c]:
            mix(tables.members, c, out.predicted, out.pooled[c])
    for y in range(len(wanted)):
        if wanted[y]:
            scale = out.scale[y]
            mix(tables.emitters, y, out.pooled, scale)
            for j in range(len(scale)):
                scale[j] = 1.0 / scale[j] if scale[j] > 0 else 0.0


@kernel
def condition(
    tables: Filter,
    forecast: Forecast,
    parents: Index1D,
    ys: Index1D,
    gains: Scratch[Float2D],
    out: Out[Float2D],
) -> None:
    """posterior[x'] = Σ_a sensor[a, y] predicted[a] scale[y], over the arrivals a in x'.

    Lane j of `out`, which must hold zeros, gets lane `parents[j]` of the forecast conditioned on
    `ys[j]`. `gains` is [c + 1, B], with a spare row.
    """
    emitters, members, live = tables.emitters, tables.members, forecast.live
    lanes, spare, aligned = len(ys), len(live), True
    for c in range(spare):
        for j in range(lanes * live[c]):
            gains[c, j] = 0.0
    for j in range(lanes):
        y = signed(ys[j])
        scale = forecast.scale[y, parents[j]]
        for k in entries(emitters, y):
            gains[emitters.columns[k], j] = emitters.values[k] * scale
        aligned &= parents[j] == j
        if scale == 0:
            _restart(tables, y, j, out)
    source = forecast.predicted if aligned or lanes == 1 else gains
    for c in range(spare):
        if not live[c]:
            continue
        for k in entries(members, c):
            a = row = members.columns[k]
            x = tables.state[a]
            if lanes == 1:
                out[x, 0] = clipped(out[x, 0] + gains[c, 0] * source[a, parents[0]])
                continue
            if not aligned:  # Apart, so that the loop after it vectorises.
                row = unsigned(spare)
                for j in range(lanes):
                    gains[row, j] = forecast.predicted[a, parents[j]]
            for j in range(lanes):
                out[x, j] = clipped(out[x, j] + gains[c, j] * source[row, j])


@kernel
def _restart(tables: Filter, y: int, lane: int, out: Out[Float2D]) -> None:
    """The uniform belief conditioned on y, where a surprised adversary starts again."""
    for k in entries(tables.emitters, y):
        gain = tables.emitters.values[k] * tables.restart_scale[y]
        for m in entries(tables.members, signed(tables.emitters.columns[k])):
            a = tables.members.columns[m]
            out[tables.state[a], lane] += gain * tables.restart[a]


@kernel
def clipped(mass: float) -> float:
    """Keep a possible state clear of underflow, and a certain one from rounding above 1."""
    least = FLOOR if mass > 0 else 0.0
    return least if mass < least else 1.0 if mass > 1 else mass


def forecast_of(tables: Filter, beliefs: Floats, wanted: Bools) -> Forecast:
    """`anticipate`, into new arrays. `beliefs` is [X, B], in C order."""
    forecast = Forecast.empty(tables, beliefs.shape[1])
    _anticipate(tables, beliefs, wanted, forecast)
    return forecast


def posteriors_of(tables: Filter, forecast: Forecast, parents: Ints, ys: Ints) -> Floats:
    """`condition`, into a new [X, B] array. `parents` and `ys` are uint32."""
    posteriors = np.zeros((int(tables.state[-1]) + 1, len(ys)))
    scratch = np.empty((len(forecast.live) + 1, len(ys)))
    _condition(tables, forecast, parents, ys, scratch, posteriors)
    return posteriors


_anticipate, _condition = entry(anticipate), entry(condition)


@entry
def tidy(beliefs: Out[Float2D]) -> int:
    """Renormalise and floor each row of [B, X]. Returns the first that is no belief, or -1."""
    for row in range(len(beliefs)):
        belief, total, negative = beliefs[row], 0.0, False
        for x in range(len(belief)):
            total += belief[x]
            negative |= belief[x] < 0
        if negative or not abs(total - 1) <= ROUNDING:
            return row
        for x in range(len(belief)):
            belief[x] = clipped(belief[x] / total)
    return -1


@entry
def is_tidy(states: Int1D, beliefs: Float2D) -> bool:
    """Whether the states are in range, and `tidy` would change nothing beyond rounding."""
    tidied = True
    for row in range(len(beliefs)):
        belief, total = beliefs[row], 0.0
        for x in range(len(belief)):
            total += belief[x]
            tidied &= (belief[x] == 0) | ((belief[x] >= FLOOR) & (belief[x] <= 1))
        tidied &= abs(total - 1) <= 1e-12 and 0 <= states[row] < len(belief)
    return tidied
