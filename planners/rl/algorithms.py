"""The learners, and the settings that they start from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from detenv import checks
from detenv.model import Model
from planners.rl.extra import needing_rl_extra

_FEW_STATES = 10
_BUFFER_BYTES = 2**29


@dataclass(frozen=True)
class Algorithm:
    """One of Stable-Baselines3's algorithms, with its tuned settings."""

    name: str
    num_envs: int
    timesteps: tuple[int, int]  # with few states, and with more
    settings: Mapping[str, Any]

    def import_class(self) -> Any:
        return class_named(self.name)

    def default_timesteps(self, model: Model) -> int:
        return self.timesteps[model.n_states > _FEW_STATES]

    def default_num_envs(self, inputs: int) -> int:
        """Fewer than tuned only where a rollout's observations would not fit the buffer."""
        fitting = _observations_that_fit(inputs) // self.settings.get("n_steps", 1)
        return min(self.num_envs, _power_of_two_within(fitting))

    def default_settings(self, model: Model, inputs: int) -> dict[str, Any]:
        """Keywords for the class. Networks this small train faster on a CPU than on a GPU."""
        settings = {"gamma": model.discount, "device": "cpu", **self.settings}
        if "buffer_size" in settings:  # Replay holds each observation twice.
            fitting = _observations_that_fit(inputs) // 2
            settings["buffer_size"] = min(settings["buffer_size"], fitting)
        return settings


_PPO = Algorithm(
    "PPO",
    num_envs=64,
    timesteps=(400_000, 500_000),
    settings={
        "n_steps": 64,
        "batch_size": 512,
        "n_epochs": 6,
        "learning_rate": 1e-3,
        "gae_lambda": 0.9,
        "ent_coef": 0.01,
    },
)

ALGORITHMS = {
    "ppo": _PPO,
    "maskable-ppo": replace(_PPO, name="MaskablePPO"),
    "a2c": Algorithm(
        "A2C",
        num_envs=64,
        timesteps=(600_000, 600_000),
        settings={"n_steps": 16, "learning_rate": 2e-3, "ent_coef": 0.02},
    ),
    "dqn": Algorithm(
        "DQN",
        num_envs=32,
        timesteps=(100_000, 200_000),
        settings={
            "buffer_size": 100_000,
            "learning_starts": 2_000,
            "batch_size": 128,
            "learning_rate": 1e-3,
            "train_freq": 1,
            "gradient_steps": 1,
            "target_update_interval": 1_000,
            "exploration_fraction": 0.3,
            "exploration_final_eps": 0.05,
        },
    ),
}


def algorithm_named(algo: str) -> Algorithm:
    return ALGORITHMS[checks.choice("algo", algo, ALGORITHMS)]


def class_named(name: str) -> Any:
    """An algorithm of Stable-Baselines3 or of sb3-contrib."""
    package = "stable_baselines3" if name in ("A2C", "DQN", "PPO") else "sb3_contrib"
    with needing_rl_extra():
        return getattr(import_module(package), name)


def _observations_that_fit(inputs: int) -> int:
    """An input takes four bytes; in a dict, a state's two take the eight of its belief."""
    return _BUFFER_BYTES // (4 * inputs)


def _power_of_two_within(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
