"""The inner loop of `survey`, which defines edges and shadows."""

from typing import NamedTuple, Self

import numpy as np

from detenv.backend import (
    Batch,
    Exposure,
    Float1D,
    Float2D,
    Float3D,
    Index1D,
    Index2D,
    Int1D,
    Out,
    Rules,
    Scratch,
    entries,
    entry,
    kernel,
    span,
)

_FAINT = 0.02  # An arrival this unlikely, beside the likeliest, gets no credit.
_NEGLIGIBLE = 1e-12


class Edges(NamedTuple):
    """Those out of state x are numbered from starts[x] up to starts[x + 1]."""

    starts: Index1D  # [X + 1]
    arrivals: Index1D  # [edge]


class Tally(NamedTuple):
    """Weighted sums over all steps so far."""

    counts: Float3D  # [edge, level before, level after]
    detections: Float2D  # [edge, level before]: of the detection on arrival


class Shadows(NamedTuple):
    """The first sizes[i] entries of row i are ego i's shadows, and last the ego itself."""

    states: Index2D
    levels: Index2D
    weights: Float2D
    sizes: Int1D

    @classmethod
    def empty(cls, rules: Rules, count: int) -> Self:
        shape = (count, len(rules.state) + 1)
        states, levels = np.empty((2, *shape), np.uint32)
        return cls(states, levels, np.empty(shape), np.zeros(count, np.int64))


class Work(NamedTuple):
    below: Float1D  # [X + 1]: the belief in the states before each
    plausible: Index1D  # [a]: the arrivals that are not faint
    detections: Float1D  # [a]: in those

    @classmethod
    def empty(cls, rules: Rules) -> Self:
        below, n_arrivals = np.zeros(len(rules.rewards) + 1), len(rules.state)
        return cls(below, np.empty(n_arrivals, np.uint32), np.empty(n_arrivals))


@entry
def credit(
    rules: Rules,
    edges: Edges,
    cuts: Float1D,
    running: Index1D,
    now: Batch,
    likelihoods: Float2D,
    work: Scratch[Work],
    shadows: Out[Shadows],
    tally: Out[Tally],
) -> None:
    """Credit the step that ego running[j] just took, and cast its new shadows by likelihoods[j]."""
    exposure = rules.exposure
    for j, i in enumerate(running):
        belief, likelihood, mass = now.belief[i], likelihoods[j], 0.0
        for z in range(len(belief)):
            mass += belief[z] * exposure.counted[z]
            work.below[z + 1] = mass

        count, total = 0, 0.0
        for a in range(len(likelihood)):
            if likelihood[a] > _FAINT:
                work.plausible[count] = a
                work.detections[a] = _detection(exposure, rules.state[a], work.below)
                count, total = count + 1, total + likelihood[a]

        for k in range(shadows.sizes[i]):
            z, level = shadows.states[i, k], shadows.levels[i, k]
            for e in range(edges.starts[z], edges.starts[z + 1]):
                a = edges.arrivals[e]
                if likelihood[a] > _FAINT:
                    weight = shadows.weights[i, k] * likelihood[a]
                    tally.counts[e, level, _level(cuts, work.detections[a])] += weight
                    tally.detections[e, level] += weight * work.detections[a]

        for k, a in enumerate(work.plausible[:count]):
            shadows.states[i, k], shadows.weights[i, k] = rules.state[a], likelihood[a] / total
            shadows.levels[i, k] = _level(cuts, work.detections[a])
        shadows.states[i, count], shadows.weights[i, count] = now.x[i], 1.0
        shadows.levels[i, count] = _level(cuts, _detection(exposure, now.x[i], work.below))
        shadows.sizes[i] = count + 1


@kernel
def _detection(exposure: Exposure, x: int, below: Float1D) -> float:
    """From the belief's running sum, so a span costs the same however long it is."""
    total, spans = 0.0, entries(exposure.spans, exposure.row[x])
    if len(spans) > 2:  # Most shadows are far from all belief, as the outermost spans can tell.
        first, last = span(exposure, x, spans.start), span(exposure, x, spans.stop - 1)
        if below[last.stop] - below[first.start] < _NEGLIGIBLE:
            return 0.0
    for k in spans:
        states = span(exposure, x, k)
        total += exposure.spans.values[k] * (below[states.stop] - below[states.start])
    return total


@kernel
def _level(cuts: Float1D, detection: float) -> int:
    level = 0
    for cut in cuts:
        level += detection > cut
    return level
