"""Stable-Baselines3 baselines. They need the `rl` extra, and load torch only when used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from planners.rl.extra import needing_rl_extra

if TYPE_CHECKING:
    from planners.rl.saved import load_model as load_model
    from planners.rl.training import train as train
    from planners.rl.vec_env import NativeVecEnv as NativeVecEnv

_HOMES = {"NativeVecEnv": "vec_env", "load_model": "saved", "train": "training"}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'planners.rl' has no attribute {name!r}")
    with needing_rl_extra():
        return getattr(import_module(f"planners.rl.{_HOMES[name]}"), name)
