"""Detection-averse MDPs as Gymnasium environments. Importing this package registers their ids."""

from detenv.adversary import Adversary
from detenv.checks import TooLargeError
from detenv.envs.registry import register_envs as _register_envs
from detenv.envs.single import DetectionEnv
from detenv.loading import load
from detenv.model import Model
from detenv.problem import Problem

__all__ = ["Adversary", "DetectionEnv", "Model", "Problem", "TooLargeError", "load"]

_register_envs()
