"""Sharper leaves for small models, from the filter's short memory.

After a string of observations the belief lies in the hull of the posteriors that the same string
gives from the simplex's corners. Detection is linear in the belief, so its least and greatest there
make two finite MDPs over (x, history), whose values bracket the true one.

The histories form a tree of strings, deepest where they are likely and their hulls wide. An
observation leads to the longest history that is a suffix of all so far (as in Aho-Corasick).
"""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.backend import alarms_of, clock, exposed, forecast_of, posteriors_of
from detenv.problem import Problem
from planners.certify.leaves import Leaves
from planners.certify.schedule import thresholds
from planners.kernels.graph import Graph
from planners.search import blocks
from planners.search.graph import solve

_MOST_STATES = 32
_MOST_ENTRIES = 2**24
_FILL = 0.85  # A pass that overflows is wasted.
_LONGEST = 200
_TOLERANCE = 1e-4  # Of the detection weight.


class _Hull(NamedTuple):
    """What holds for every belief after each of N histories."""

    least: Floats  # [X, N]: of the belief in each state
    most: Floats  # [X, N]
    least_seen: Floats  # [X, N]: of the detection in each state
    most_seen: Floats  # [X, N]
    sure: Floats  # [Y, N]: positive for the observations that all of them hold possible
    maybe: Floats  # [Y, N]: for those that some do


def sharpen(blind: Leaves, deadline: float) -> Leaves:
    """Leaves with as many histories as fit in the time; `blind` if the model is too large."""
    problem, leaves = blind.problem, blind
    if problem.model.n_states > _MOST_STATES or problem.w_detection == 0:
        return blind
    passes: list[tuple[float, int]] = []
    for affordable in thresholds(1e-3, 1e-15, deadline):
        threshold = max(affordable, _least_that_fits(passes, _room(problem)))
        histories = _grow(problem, threshold)
        sharper = histories and _solve(blind, *histories, deadline)
        if not sharper:
            break
        leaves = sharper
        if threshold > affordable:
            break
        passes.append((threshold, leaves.bracket.shape[2]))
    return leaves


def _room(problem: Problem) -> int:
    """How many histories fit in memory."""
    model = problem.model
    per_state = max(model.n_states, model.n_actions)
    return _MOST_ENTRIES // (model.n_states * per_state + 2 * model.joint.listed_count())


def _least_that_fits(passes: list[tuple[float, int]], room: int) -> float:
    """The threshold that would nearly fill `room`, from each earlier (threshold, histories)."""
    if len(passes) < 2 or passes[-1][1] <= passes[-2][1]:
        return 0.0
    (coarse, fewer), (fine, count) = passes[-2:]
    steps = math.log(max(1.0, _FILL * room / count), count / fewer)
    return fine * math.pow(fine / coarse, steps)


def _grow(problem: Problem, threshold: float) -> tuple[_Hull, Ints] | None:
    """The hulls of the histories that matter, and their links, [Y, N]; None if they do not fit.

    A history is kept if its rough probability, times its parent's width, is above `threshold`.
    """
    model, tables = problem.model, problem.adversary.tables
    n_states, n_observations = model.n_states, model.joint.listed_count()
    room, states = _room(problem), np.arange(n_states, dtype=np.uint32)
    runs = np.eye(n_states)  # [X, (history, corner)], for the histories of one length
    chances, suffixes = np.ones(1), np.zeros(1, np.uint32)
    levels, links, count = [], np.zeros((n_observations, room), np.uint32), 1
    while len(chances):
        forecast = forecast_of(tables, runs, np.ones(n_observations, np.bool_))
        least_and_most = seen = _envelope(runs, n_states)
        if not problem.exposes_own_state:
            seen = _envelope(exposed(problem.tables.exposure, states, runs), n_states)
        hull = _Hull(*least_and_most, *seen, *_envelope(forecast.scale, n_states))
        levels.append(hull)
        # The ego departs from what the adversary expects, so no observation is thought very rare.
        evidence = np.divide(1, hull.maybe, out=np.zeros_like(hull.maybe), where=hull.maybe > 0)
        chances = chances * (0.9 * evidence + 0.1 / n_observations)
        matter = chances * (hull.most_seen - hull.least_seen).max(axis=0) > threshold
        ys, parents = np.array(np.nonzero(matter & (len(levels) < _LONGEST)), np.uint32)
        if count + len(ys) > room:
            return None
        own = links[:, count - len(suffixes) : count]
        own[:] = links[:, suffixes]
        suffixes = own[ys, parents]
        own[ys, parents] = np.arange(count, count + len(ys))
        count, chances = count + len(ys), chances[ys, parents]
        lanes = parents[:, None] * np.uint32(n_states) + states
        runs = posteriors_of(tables, forecast, lanes.ravel(), ys.repeat(n_states))
    return _Hull(*map(np.hstack, zip(*levels, strict=True))), links[:, :count].copy()


def _envelope(runs: Floats, corners: int) -> tuple[Floats, Floats]:
    by_corner = [runs[:, corner::corners] for corner in range(corners)]
    return reduce(np.minimum, by_corner), reduce(np.maximum, by_corner)


def _solve(blind: Leaves, hull: _Hull, links: Ints, deadline: float) -> Leaves | None:
    """Solve both MDPs; None if the time runs out first."""
    problem, model = blind.problem, blind.problem.model
    charge = -problem.w_detection * ~problem.tables.terminal[:, None]
    order = 1 if problem.w_detection > 0 else -1
    envelopes = [charge * seen for seen in (hull.most_seen, hull.least_seen)[::order]]
    stages = [problem.w_nominal * model.rewards[:, :, None] + e[:, None] for e in envelopes]
    if not blind.safe:
        _allow_for_masks(blind, hull, *stages)

    sides, weights = [], np.ones((len(links), 1, links.shape[1]))
    for sign, stage, envelope in zip((-1, 1), stages, envelopes, strict=True):
        values = np.zeros_like(envelope)
        status = solve(
            problem,
            Graph(stage, links[:, None], weights),
            values,
            tolerance=_TOLERANCE * abs(problem.w_detection),
            max_iterations=10**9,
            report=lambda _: clock() > deadline,
        )
        if not status.converged:
            return None
        sides.append(values + sign * status.error_bound - envelope)
    lower = np.maximum(sides[0], blind.bracket[:, 0])
    upper = np.minimum(sides[1], blind.bracket[:, 1])
    return replace(blind, bracket=np.stack([lower, upper], axis=1), next_history=links)


def _allow_for_masks(blind: Leaves, hull: _Hull, lower: Floats, upper: Floats) -> None:
    """The mask is known only in part. Assume the worst in `lower`, and the best in `upper`."""
    problem, model = blind.problem, blind.problem.model
    states = np.arange(model.n_states, dtype=np.uint32)

    def allowed(beliefs: Floats, scale: Floats) -> Bools:
        stage = np.zeros_like(lower)
        alarms = alarms_of(problem.adversary.tables, scale)
        blocks.prohibit(problem.tables, states, beliefs, alarms, stage, strict=True)
        return np.isfinite(stage)

    surely, maybe = allowed(hull.least, hull.sure), allowed(hull.most, hull.maybe)
    no_dead_end = surely.any(axis=1, keepdims=True)
    upper[no_dead_end & ~maybe] = -np.inf
    # With no action that is surely allowed, fall to the blind bound, whatever comes next.
    best_next = blind.bracket[:, 1, 0] + max(0.0, -problem.w_detection)
    ahead = np.stack([matrix @ best_next for matrix in model.transitions], axis=1)
    fallback = blind.lost[:, None] - max(0.0, problem.w_detection) - model.discount * ahead
    lower[:] = np.where(surely, lower, np.where(no_dead_end, -np.inf, fallback[:, :, None]))
