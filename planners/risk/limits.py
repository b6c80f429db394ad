"""Check `RiskMap`'s settings, and find how deep a search it can afford to try."""

import math

import numpy as np

from detenv import checks
from detenv.problem import Problem
from planners.search.limits import MAX_HORIZON, checked_limit
from planners.search.reach import Reach

MAX_SIZE = 1e8
"""Operations per decision: a tenth of a second, and a trial makes thousands of decisions."""
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUNDS_BY_STATES = 8, 24, 2_400_000
_DEFAULT_HORIZON, _DEFAULT_SIZE = 3, 1e6


def checked_settings(
    problem: Problem,
    rounds: int | None = None,
    seconds: float | None = None,
    horizon: int | None = None,
    max_size: float = MAX_SIZE,
) -> tuple[float, float, int]:
    """The rounds, seconds and horizon, with their defaults. No limit is an infinite one."""
    fitting = min(max(_ROUNDS_BY_STATES // problem.model.n_states, _LEAST_ROUNDS), _MOST_ROUNDS)
    default = fitting if seconds is None else math.inf
    return (
        default if rounds is None else checks.integer("rounds", rounds, least=1),
        math.inf if seconds is None else checks.positive("seconds", seconds),
        _checked_horizon(problem, horizon, checked_limit(max_size)),
    )


def _checked_horizon(problem: Problem, horizon: int | None, max_size: float) -> int:
    if horizon is None:
        return _deepest(problem, _DEFAULT_HORIZON, min(max_size, _DEFAULT_SIZE))
    horizon = checks.integer("horizon", horizon, least=1, below=MAX_HORIZON + 1)
    if (fitting := _deepest(problem, horizon, max_size)) < horizon:
        cause = f"needs more operations a decision than max_size = {max_size:.2g}"
        if problem.model.n_observations is None:
            cause = "must list the joint observations, and these sensors have too many"
        raise checks.TooLargeError(f"horizon {horizon} {cause}: use a horizon of at most {fitting}")
    return horizon


def _deepest(problem: Problem, most: int, max_size: float) -> int:
    """The longest horizon, up to `most`, that fits in the state whose readings vary most."""
    model, terminal = problem.model, problem.tables.terminal
    outcomes = np.where(terminal, 0, model.joint.outcomes[model.joint.signal].max(axis=1))
    reach, size = Reach(problem, np.array([outcomes.argmax()])), 8.0 * model.n_states
    if model.n_observations is None or size * outcomes.max() > max_size:
        return 1  # Without listing the observations, which is slow just here.
    for horizon in range(1, most):
        if (size := size * len(reach.step.observations)) > max_size:
            return horizon
        reach = reach.next
    return most
