"""One sweep of value iteration on a finite graph of N beliefs."""

import math
from typing import NamedTuple

from detenv.backend import (
    Float2D,
    Float3D,
    Index1D,
    Index2D,
    Index3D,
    Int1D,
    Out,
    Rules,
    Scratch,
    Sparse,
    entries,
    entry,
    kernel,
    mix,
)
from planners.kernels.backup import larger


class Graph(NamedTuple):
    """After observation y, node n stands for the mixture of nodes[y, :, n] by weights[y, :, n]."""

    stage: Float3D  # [X, U, N]: the reward of a step, minus infinity if it is prohibited
    nodes: Index3D  # [Y, K, N]
    weights: Float3D  # [Y, K, N]


@kernel
def expect(
    rules: Rules,
    sensor: Sparse,
    graph: Graph,
    first: int,
    end: int,
    values: Float2D,
    arrived: Out[Float2D],
) -> None:
    """arrived[a, n] = Σ_y sensor[a, y] Σ_k weights[y, k, n] values[state[a], nodes[y, k, n]]"""
    for a in range(first, end):
        total, value = arrived[a], values[rules.state[a]]
        total[:] = 0.0
        for m in entries(sensor, rules.signal[a]):
            y, likelihood = sensor.columns[m], sensor.values[m]
            for k in range(graph.nodes.shape[1]):
                nodes, weights = graph.nodes[y, k], graph.weights[y, k]
                for n in range(len(total)):
                    total[n] += likelihood * weights[n] * value[nodes[n]]


expect_all = entry(expect)


@entry
def sweep(
    rules: Rules,
    sensor: Sparse,
    graph: Graph,
    order: Int1D,
    first_arrival: Int1D,
    in_place: bool,
    scratch: Scratch[Float2D],
    arrived: Out[Float2D],
    values: Out[Float2D],
) -> tuple[float, float]:
    """values[x, n] = max_u stage[x, u, n] + γ Σ_a moves[(x, u), a] arrived[a, n]

    Updates the states in `order`, and keeps `arrived` in step: after each state if `in_place`,
    else at the end. Returns the least and the greatest change. `scratch` is [4, N].
    """
    n_actions = graph.stage.shape[1]
    future, best, least, most = scratch[0], scratch[1], scratch[2], scratch[3]
    least[:], most[:] = math.inf, -math.inf
    for x in order:
        best[:] = -math.inf
        for u in range(n_actions):
            stage = graph.stage[x, u]
            mix(rules.moves, x * n_actions + u, arrived, future)
            for n in range(len(best)):
                best[n] = larger(best[n], stage[n] + rules.discount * future[n])
        value = values[x]
        for n in range(len(best)):
            change, value[n] = best[n] - value[n], best[n]
            least[n], most[n] = -larger(-least[n], -change), larger(most[n], change)
        if in_place:
            expect(rules, sensor, graph, first_arrival[x], first_arrival[x + 1], values, arrived)
    if not in_place:
        expect(rules, sensor, graph, 0, len(arrived), values, arrived)
    for n in range(len(best)):
        least[0], most[0] = -larger(-least[0], -least[n]), larger(most[0], most[n])
    return least[0], most[0]


@entry
def look_up(
    values: Float2D, states: Index1D, nodes: Index2D, weights: Float2D, out: Out[Float2D]
) -> None:
    """out[s, j] += Σ_k weights[k, j] values[states[s], nodes[k, j]]"""
    for s, x in enumerate(states):
        for k in range(len(nodes)):
            for j in range(out.shape[1]):
                out[s, j] += weights[k, j] * values[x, nodes[k, j]]
