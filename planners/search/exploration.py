"""Rollouts of a belief graph's own policy: to find the beliefs that it lacks, and to try it out.

That policy, [X, N], acts as the nearest node would.
"""

import math

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Copies, Streams
from detenv.problem import Problem
from planners.search.nodes import Nodes

_MOST_NOISE = 0.2
_VISITS_PER_NODE = 16
_TRIAL_EPISODES = 128
_RESOLVED = 0.01
"""A belief this near a node is not worth one of its own."""


def explore(
    problem: Problem, nodes: Nodes, policy: Ints, count: int, generator: np.random.Generator
) -> tuple[Floats, Ints]:
    """Up to `count` new beliefs, [X, count], and the observations that led to them.

    A belief is drawn with odds that grow with how often and how early noisy rollouts meet it,
    and with its distance from the nodes.
    """
    model, steps = problem.model, _horizon(problem)
    width = max(16, _VISITS_PER_NODE * count // steps)
    copies = _begin(problem, width, generator)
    now, noise, weights = copies.now, np.linspace(0, _MOST_NOISE, width), np.ones(width)
    visits = []
    for _ in range(steps):
        actions, distances = _follow(nodes, policy, now.x, now.belief, now.y)
        new = (now.y >= 0) & (distances > _RESOLVED)
        visits.append((now.belief[new], now.y[new], (weights * distances)[new]))
        random = generator.integers(model.n_actions, size=width)
        ended = copies.step(np.where(generator.random(width) < noise, random, actions)).terminated
        weights = np.where(ended, 1.0, weights * model.discount)
        if ended.any():
            copies.reset(np.flatnonzero(ended).astype(np.uint32))
    beliefs, ys, odds = map(np.concatenate, zip(*visits, strict=True))

    # Equal beliefs, found by a random projection, pool their odds.
    keys = ys + np.einsum("bx,x->b", beliefs, generator.random(model.n_states)).round(6)
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    waits = generator.exponential(size=len(firsts)) / np.bincount(which, odds)
    chosen = firsts[np.argsort(waits)[:count]]
    return beliefs[chosen].T, ys[chosen]


def try_out(problem: Problem, nodes: Nodes, policy: Ints, seed: int) -> Floats:
    """The discounted returns of some episodes without noise. One seed gives the same luck."""
    copies = _begin(problem, _TRIAL_EPISODES, np.random.default_rng(seed))
    now, running = copies.now, np.arange(_TRIAL_EPISODES, dtype=np.uint32)
    returns, actions = np.zeros(_TRIAL_EPISODES), np.zeros(_TRIAL_EPISODES, np.int64)
    for t in range(_horizon(problem)):
        actions[running] = _follow(
            nodes, policy, now.x[running], now.belief[running], now.y[running]
        )[0]
        outcome = copies.step(actions, running)
        returns[running] += problem.model.discount**t * outcome.reward[running]
        running = running[~outcome.terminated[running]]
        if not len(running):
            break
    return returns


def _horizon(problem: Problem) -> int:
    return min(math.ceil(2 / (1 - problem.model.discount)), 2000)


def _begin(problem: Problem, count: int, generator: np.random.Generator) -> Copies:
    copies = Copies(problem, count, Streams.independent(generator, count))
    copies.reset()
    return copies


def _follow(nodes: Nodes, policy: Ints, x: Ints, beliefs: Floats, ys: Ints) -> tuple[Ints, Floats]:
    """The policy's actions, and how far each belief is from its node."""
    # Before any observation, any group of nodes will do.
    groups = np.where(ys >= 0, ys, nodes.ys[0]).astype(np.uint32)
    nearest, distances = nodes.nearest(beliefs.T, groups)
    return policy[x, nearest], distances
