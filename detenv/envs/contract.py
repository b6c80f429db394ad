"""What the single and the batched envs share: infos, vector rewards and errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import error

from detenv import probabilities
from detenv.model import Model

ON_PROHIBITED = ("replace", "allow", "raise")
NO_STEP = {"nominal_reward": 0.0, "detection": 0.0, "replaced": False, "surprised": False}
"""What an info says of the latest step, as it stands at reset."""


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
