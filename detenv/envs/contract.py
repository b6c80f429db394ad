"""What the single and the batched envs share: spaces, reset options and prohibited actions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import error, spaces

from detenv import probabilities
from detenv.envs.opening import opening as opening
from detenv.model import Model

ON_PROHIBITED = ("replace", "allow", "raise")
NO_STEP = {"nominal_reward": 0.0, "detection": 0.0, "replaced": False, "surprised": False}
"""What an info says of the latest step, as it stands at reset."""


def observation_space(model: Model) -> spaces.Dict:
    belief = spaces.Box(0.0, 1.0, (model.n_states,), np.float64)
    return spaces.Dict({"x": spaces.Discrete(model.n_states), "belief": belief})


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
