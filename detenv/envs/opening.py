"""How episodes begin."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Floats
from detenv.problem import Problem


class Opening(NamedTuple):
    cumulative_start: Floats  # [X]: the running sum of the first state's distribution
    prior: Floats  # [X]
    observed: bool  # whether the prior is conditioned on a first observation


def opening(problem: Problem, options: Mapping[str, Any] | None = None) -> Opening:
    """By the problem's start and prior, or by `reset`'s options."""
    model, options = problem.model, options or {}
    checks.keys("reset option", options, ("x", "belief"))
    start = model.start
    if "x" in options:
        start = np.zeros(model.n_states)
        start[checks.integer("x", options["x"], below=model.n_states)] = 1.0
    cumulative = np.cumsum(start)
    prior = probabilities.beliefs(
        "belief", options.get("belief", problem.adversary.prior), (model.n_states,)
    )
    observed = "belief" not in options and not model.sensor_depends_on_action
    return Opening(cumulative / cumulative[-1], prior, observed)
