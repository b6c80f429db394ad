"""What the single and the batched envs share: spaces, reset options and prohibited actions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import error, spaces

from detenv import checks, probabilities
from detenv.kernels.episode import Opening
from detenv.kernels.filter import Forecast, normalise
from detenv.model import Model
from detenv.problem import Problem

ON_PROHIBITED = ("replace", "allow", "raise")
NO_STEP = {"nominal_reward": 0.0, "detection": 0.0, "replaced": False, "surprised": False}
"""What an info says of the latest step, as it stands at reset."""


def observation_space(model: Model) -> spaces.Dict:
    belief = spaces.Box(0.0, 1.0, (model.n_states,), np.float64)
    return spaces.Dict({"x": spaces.Discrete(model.n_states), "belief": belief})


def opening(problem: Problem, options: Mapping[str, Any] | None = None) -> Opening:
    """How episodes begin, given `reset`'s options."""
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
    tables = problem.adversary.tables
    forecast = Forecast.empty(tables, 1)
    if observed:
        forecast.live[:], forecast.predicted[:, 0] = True, prior
        normalise(tables, np.ones(model.n_observations, np.bool_), forecast)
    return Opening(cumulative / cumulative[-1], prior, observed, forecast)


def prohibited_error(model: Model, x: int, u: int) -> ValueError:
    action, state = (
        probabilities.label(u, model.action_names),
        probabilities.label(x, model.state_names),
    )
    return ValueError(
        f"action {action} is prohibited in state {state}: it could surprise the adversary. "
        "Choose from action_masks(), or pass on_prohibited='replace'"
    )


def objectives(info: Mapping[str, Any]) -> Any:
    """The vector reward of one step, [2], or of a batch of them, [B, 2]."""
    return np.array([info["nominal_reward"], -info["detection"]], np.float32).T.copy()


def reset_needed() -> Exception:
    return error.ResetNeeded("call reset() first")
