"""Bracket the optimal value."""

import math
import time

import numpy as np

from detenv import checks
from detenv.arrays import Floats
from detenv.envs.contract import opening
from detenv.kernels.filter import posteriors_of
from detenv.problem import Problem
from planners.agents.planner import Observation, read_observation
from planners.certify.hull import sharpen
from planners.certify.leaves import blind_leaves
from planners.certify.search import Search
from planners.progress import progress_bar

_ROUNDING = 1e-9
_HULL_SHARE = 0.7
_GROWTH = 2.5
_MOST_ROOT_ENTRIES = 10**8


def bounds(
    problem: Problem,
    obs: Observation | None = None,
    *,
    seconds: float = 5.0,
    progress: bool = False,
) -> tuple[float, float]:
    """A certified lower and upper bound on the optimal value. More time tightens them.

    No simulation is involved: they hold for any weights, with prohibited actions and terminal
    states, up to floating-point rounding.

    Args:
        obs: bound the optimal value from this observation; if None, the expected one from reset.
        seconds: roughly how long to work. It ends early if the bounds meet.
        progress: show a progress bar on a terminal.
    """
    checks.instance("problem", problem, Problem)
    seconds = checks.positive("seconds", seconds)
    beliefs, mass = _first_beliefs(problem, obs)
    rules, started = problem.tables, time.perf_counter()
    deadline = started + seconds
    safe = rules.unsurprisable or bool(rules.covered.all() and beliefs[mass > 0].all())
    with progress_bar("bounds", seconds, shown=progress) as report:
        leaves = sharpen(blind_leaves(problem, safe=safe), started + _HULL_SHARE * seconds)
        search = Search(leaves, beliefs, mass)
        lower, upper = search.run(math.inf, deadline)
        margin = _ROUNDING * max(1.0, abs(lower), abs(upper))
        threshold = (upper - lower) / 8
        while upper - lower > margin and threshold > 1e-15 * margin:
            began = time.perf_counter()
            below, above = search.run(threshold, deadline)
            lower, upper = max(lower, below), min(upper, above)
            now = time.perf_counter()
            report(now - started)
            # A pass takes time in proportion to 1 / threshold, at most. Size the last to fit.
            affordable = 0.9 * (deadline - now) / (now - began)
            if affordable < 1.1:
                break
            threshold /= affordable if affordable < _GROWTH * (1 + _GROWTH) else _GROWTH
    return lower - margin, upper + margin


def _first_beliefs(problem: Problem, obs: Observation | None) -> tuple[Floats, Floats]:
    """The beliefs to start at, [X, B], and the probability of each (state, belief)."""
    model = problem.model
    if obs is not None:
        x, belief = read_observation(obs, problem)
        return belief.reshape(-1, 1), (np.arange(model.n_states)[:, None] == x).astype(np.float64)
    start = opening(problem)
    if not start.observed:
        return start.prior[:, None], model.start[:, None]
    assert not isinstance(model.sensor, tuple)
    ys = np.flatnonzero(model.start @ model.sensor).astype(np.uint32)
    if len(ys) * model.n_states > _MOST_ROOT_ENTRIES:
        raise checks.TooLargeError(
            f"a reset leads to {len(ys)} beliefs over {model.n_states} states: pass one as obs"
        )
    beliefs = posteriors_of(problem.adversary.tables, start.forecast, np.zeros_like(ys), ys)
    return beliefs, model.start[:, None] * model.sensor[:, ys].toarray()
