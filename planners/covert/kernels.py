"""One step of `game`'s equations, for a layer of N nodes. The nodes are the lanes."""

from detenv.backend import (
    Float1D,
    Float2D,
    Float3D,
    Index2D,
    Out,
    Scratch,
    entries,
    entry,
    kernel,
    mix,
)
from planners.covert.game import Game

IMPOSSIBLE = 1e-100
"""A link with no more probability than this guesses nothing: g = 0."""

LEAST_PROBABILITY = 1e-6
"""Of any action, so that the observer has a guess for every way in which the ego could stray."""

_SHORTEST_STEP, _LONGER, _SHORTER = 1e-6, 1.2, 0.5


@entry
def predict(game: Game, mass: Float2D, policy: Float3D, out: Out[Float2D]) -> None:
    """out[a] = Σ_x,u mass[x] policy[x, u] moves[(x, u), a]"""
    moves, n_actions = game.moves, policy.shape[1]
    out[:] = 0.0
    for x in range(len(mass)):
        for u in range(n_actions):
            for k in entries(moves, x * n_actions + u):
                p, here, chosen, there = (
                    moves.values[k],
                    mass[x],
                    policy[x, u],
                    out[moves.columns[k]],
                )
                for n in range(len(there)):
                    there[n] += p * here[n] * chosen[n]


@entry
def pool(game: Game, predicted: Float2D, links: Index2D, weight: float, mass: Out[Float2D]) -> None:
    """mass[state[a], links[y, n]] += weight sensor[y, a] predicted[a, n]"""
    emitters = game.emitters
    for y in range(len(emitters.starts) - 1):
        for k in entries(emitters, y):
            a, p = emitters.columns[k], weight * emitters.values[k]
            source, target, linked = predicted[a], mass[game.state[a]], links[y]
            for n in range(len(source)):
                target[linked[n]] += p * source[n]


@entry
def price(
    game: Game,
    predicted: Float2D,
    exposed: Scratch[Float2D],
    sums: Scratch[Float2D],
    out: Out[Float2D],
) -> None:
    """out[a] = Σ_y sensor[y, a] price_g(state[a]), where g is `predicted` given y."""
    emitters, scale, square = game.emitters, sums[0], sums[1]
    out[:] = 0.0
    for y in range(len(emitters.starts) - 1):
        _expose(game, y, predicted, exposed)
        sums[:] = 0.0
        for k in entries(emitters, y):
            a, p = emitters.columns[k], emitters.values[k]
            source, own = predicted[a], exposed[game.label[a]]
            for n in range(len(source)):
                scale[n] += p * source[n]
                square[n] += p * source[n] * own[n]
        for n in range(len(scale)):
            scale[n] = 1 / scale[n] if scale[n] > IMPOSSIBLE else 0.0
            square[n] *= scale[n] * scale[n]
        for k in entries(emitters, y):
            a, p = emitters.columns[k], emitters.values[k]
            target, own = out[a], exposed[game.label[a]]
            for n in range(len(target)):
                target[n] += p * (2 * own[n] * scale[n] - square[n])


@kernel
def _expose(game: Game, y: int, predicted: Float2D, out: Out[Float2D]) -> None:
    """K (sensor[y] predicted), in the rows of the labels that can give y."""
    emitters, exposes = game.emitters, game.exposes
    for k in entries(emitters, y):
        out[game.label[emitters.columns[k]]] = 0.0
    for k in entries(emitters, y):
        a = emitters.columns[k]
        for j in entries(exposes, a):
            p, source = emitters.values[k] * exposes.values[j], predicted[a]
            target = out[exposes.columns[j]]
            for n in range(len(target)):
                target[n] += p * source[n]


@entry
def look_ahead(game: Game, values: Float2D, links: Index2D, out: Out[Float2D]) -> None:
    """out[a, n] += Σ_y sensor[y, a] values[state[a], links[y, n]]"""
    emitters = game.emitters
    for y in range(len(emitters.starts) - 1):
        for k in entries(emitters, y):
            a, p = emitters.columns[k], emitters.values[k]
            source, target, linked = values[game.state[a]], out[a], links[y]
            for n in range(len(target)):
                target[n] += p * source[linked[n]]


@entry
def back_up(
    game: Game,
    ahead: Float2D,
    policy: Float3D,
    best: bool,
    action_values: Scratch[Float2D],
    values: Out[Float2D],
) -> None:
    """V = max_u Q if `best`, and otherwise Σ_u policy Q, given each arrival's value, `ahead`."""
    for x in range(len(values)):
        value = values[x]
        _value(game, x, ahead, policy[x], action_values, value)
        for u in range(len(action_values) if best else 0):
            for n in range(len(value)):
                value[n] = max(value[n], action_values[u, n])


@entry
def climb(
    game: Game,
    ahead: Float2D,
    longest: float,
    action_values: Scratch[Float2D],
    total: Scratch[Float1D],
    policy: Out[Float3D],
    steps: Out[Float3D],
    values: Out[Float2D],
) -> None:
    """Move each probability the way of Q - V, by a factor of 1 + |step|; and give the new V.

    A step lengthens while the sign of Q - V holds, and shortens when it turns (Rprop). So there is
    no rate to tune, and states that are seldom visited converge as fast as the rest.
    """
    for x in range(len(values)):
        value = values[x]
        _value(game, x, ahead, policy[x], action_values, value)
        total[:] = 0.0
        for u in range(len(action_values)):
            chosen, own, gain = policy[x, u], steps[x, u], action_values[u]
            for n in range(len(value)):
                up = gain[n] > value[n]
                length = abs(own[n]) * (_LONGER if up == (own[n] > 0) else _SHORTER)
                length = min(max(length, _SHORTEST_STEP), longest)
                own[n] = length if up else -length
                moved = chosen[n] * (1 + length if up else 1 / (1 + length))
                chosen[n] = max(moved, LEAST_PROBABILITY)
            for n in range(len(value)):
                total[n] += chosen[n]
        for n in range(len(value)):
            total[n], value[n] = 1 / total[n], 0.0
        for u in range(len(action_values)):
            chosen, gain = policy[x, u], action_values[u]
            for n in range(len(value)):
                chosen[n] *= total[n]
                value[n] += chosen[n] * gain[n]


@kernel
def _value(
    game: Game,
    x: int,
    ahead: Float2D,
    policy: Float2D,
    action_values: Out[Float2D],
    value: Out[Float1D],
) -> None:
    """Q, [U, N], and Σ_u policy Q, in one state."""
    value[:] = 0.0
    for u in range(len(policy)):
        own, chosen, reward = action_values[u], policy[u], game.rewards[x, u]
        mix(game.moves, x * len(policy) + u, ahead, own)
        for n in range(len(own)):
            own[n] = reward + game.discount * own[n]
            value[n] += chosen[n] * own[n]
