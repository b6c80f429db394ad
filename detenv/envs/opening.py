"""How episodes begin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from detenv import checks, probabilities
from detenv.kernels.episode import Opening
from detenv.problem import Problem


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
