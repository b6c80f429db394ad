"""One sweep of value iteration on a finite graph of N beliefs."""

import math
from typing import NamedTuple

from detenv.arrays import Floats, Ints
from detenv.kernels.compiler import kernel
from detenv.kernels.rules import Rules
from detenv.kernels.sparse import entries, mix
from planners.kernels.backup import larger


class Graph(NamedTuple):
    """After observation y, node n stands for the mixture of nodes[y, :, n] by weights[y, :, n]."""

    stage: Floats  # [X, U, N]: the reward of a step, minus infinity if it is prohibited
    nodes: Ints  # [Y, K, N]
    weights: Floats  # [Y, K, N]


@kernel
def expect(
    rules: Rules, graph: Graph, first: int, end: int, values: Floats, arrived: Floats
) -> None:
    """arrived[a, n] = Σ_y sensor[a, y] Σ_k weights[y, k, n] values[state[a], nodes[y, k, n]]"""
    tables = rules.filter
    for a in range(first, end):
        total, value = arrived[a], values[tables.state[a]]
        total[:] = 0.0
        for m in entries(tables.sensor, tables.signal[a]):
            y, likelihood = tables.sensor.columns[m], tables.sensor.values[m]
            for k in range(graph.nodes.shape[1]):
                nodes, weights = graph.nodes[y, k], graph.weights[y, k]
                for n in range(len(total)):
                    total[n] += likelihood * weights[n] * value[nodes[n]]


@kernel
def sweep(
    rules: Rules,
    graph: Graph,
    order: Ints,
    first_arrival: Ints,
    in_place: bool,
    scratch: Floats,
    arrived: Floats,
    values: Floats,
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
            mix(rules.filter.moves, x * n_actions + u, arrived, future)
            for n in range(len(best)):
                best[n] = larger(best[n], stage[n] + rules.discount * future[n])
        value = values[x]
        for n in range(len(best)):
            change, value[n] = best[n] - value[n], best[n]
            least[n], most[n] = -larger(-least[n], -change), larger(most[n], change)
        if in_place:
            expect(rules, graph, first_arrival[x], first_arrival[x + 1], values, arrived)
    if not in_place:
        expect(rules, graph, 0, len(arrived), values, arrived)
    return min(least), max(most)


@kernel
def look_up(values: Floats, states: Ints, nodes: Ints, weights: Floats, out: Floats) -> None:
    """out[s, j] += Σ_k weights[k, j] values[states[s], nodes[k, j]]"""
    for s, x in enumerate(states):
        for k in range(len(nodes)):
            for j in range(out.shape[1]):
                out[s, j] += weights[k, j] * values[x, nodes[k, j]]
