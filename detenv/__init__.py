"""Detection-averse MDPs as Gymnasium environments. Importing this package registers their ids."""

from detenv.adversary import Adversary
from detenv.checks import TooLargeError
from detenv.envs.registry import register_envs as _register_envs
from detenv.envs.single import DetectionEnv
from detenv.formats.errors import FileError
from detenv.formats.model_archive import save_model
from detenv.loading import load
from detenv.model import Model
from detenv.problem import Problem
from detenv.worlds.gridworld import grid_world
from detenv.worlds.toy_text import from_gymnasium

__all__ = [
    "Adversary",
    "DetectionEnv",
    "FileError",
    "Model",
    "Problem",
    "TooLargeError",
    "from_gymnasium",
    "grid_world",
    "load",
    "save_model",
]

_register_envs()
