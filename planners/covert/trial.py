"""Measure what the memory's forgetting hides, by running the exact filter beside it."""

import numpy as np

from detenv.arrays import Floats
from planners.covert.game import Game
from planners.covert.layers import Layer, predicted_by, prices_of

_MOST_STEPS, _NEGLIGIBLE = 300, 2e-3


def detections(game: Game, layers: list[Layer], count: int, seed: int) -> Floats:
    """[2, count]: the discounted detection by the informed observer, and by the guesses.

    Both follow the same random strings of observations, and are exact in the states, so their
    difference has little noise.
    """
    random, sensor, lanes = np.random.default_rng(seed), game.sensor, np.arange(count)
    predicted, nodes = np.repeat(layers[0].predicted, count, axis=1), np.zeros(count, np.int64)
    totals, running = np.zeros((2, count)), game.running[game.state]
    for t in range(_MOST_STEPS):
        layer, following = (layers[min(k, len(layers) - 1)] for k in (t, t + 1))
        prices = np.array([prices_of(game, predicted), layer.prices[:, nodes]])
        costs = game.discount**t * predicted * prices
        totals += costs.sum(axis=1)
        if game.discount**t * (running @ predicted).mean() < _NEGLIGIBLE:
            costs *= 1 - running[:, None]
            break
        cumulative = np.cumsum(sensor @ predicted, axis=0)
        ys = (cumulative < (1 - random.random(count)) * cumulative[-1]).sum(axis=0)
        nodes, beliefs = layer.links[ys, nodes], game.posteriors(predicted, lanes, ys).T.copy()
        predicted = predicted_by(game, beliefs, following.policy.take(nodes, axis=2))
    # The last step stands for all later ones. A wrong guess has its price in terminal states too.
    totals += costs.sum(axis=1) * game.discount / (1 - game.discount)
    return totals
