"""Bracket the optimal value."""

import math

import numpy as np

from detenv import checks
from detenv.arrays import Floats
from detenv.backend import clock, first_beliefs, opening
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.agents.planner import Observation, read_observation
from planners.certify.hull import sharpen
from planners.certify.leaves import blind_leaves
from planners.certify.schedule import thresholds
from planners.certify.search import Search

_ROUNDING = 1e-9
_HULL_SHARE = 0.8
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
    problem.model.joint.listed_count()
    beliefs, mass = _first_beliefs(problem, obs)
    rules, started = problem.tables, clock()
    deadline = started + seconds
    safe = rules.unsurprisable or bool(rules.covered.all() and beliefs[mass > 0].all())
    with progress_bar("bounds", seconds, shown=progress) as report:
        leaves = sharpen(blind_leaves(problem, safe=safe), started + _HULL_SHARE * seconds)
        search = Search(leaves, beliefs, mass)
        lower, upper = search.run(math.inf, deadline)
        margin = _ROUNDING * max(1.0, abs(lower), abs(upper))
        for threshold in thresholds((upper - lower) / 8, 1e-15 * margin, deadline):
            if upper - lower <= margin:
                break
            below, above = search.run(threshold, deadline)
            lower, upper = max(lower, below), min(upper, above)
            report(clock() - started)
    return lower - margin, upper + margin


def _first_beliefs(problem: Problem, obs: Observation | None) -> tuple[Floats, Floats]:
    """The beliefs to start at, [X, B], and the probability of each (state, belief)."""
    model = problem.model
    if obs is not None:
        x, belief = read_observation(obs, problem)
        return belief.reshape(-1, 1), (np.arange(model.n_states)[:, None] == x).astype(np.float64)
    start = opening(problem)
    # A first observation changes nothing for an adversary who is sure of the start, and right.
    sure = np.count_nonzero(start.prior) == 1 and np.array_equal(start.prior, model.start)
    if sure or not start.observed:
        return start.prior[:, None], model.start[:, None]
    assert not isinstance(model.sensor, tuple)
    ys = np.flatnonzero(model.start @ model.sensor)
    if len(ys) * model.n_states > _MOST_ROOT_ENTRIES:
        raise checks.TooLargeError(
            f"a reset leads to {len(ys)} beliefs over {model.n_states} states: pass one as obs"
        )
    beliefs = first_beliefs(problem.adversary, model.joint.readings(ys))
    return np.ascontiguousarray(beliefs.T), model.start[:, None] * model.sensor[:, ys].toarray()
