"""Stable-Baselines3's zip files."""

import json
import zipfile
import zlib
from typing import Any

from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FileError, FilePath, blaming
from planners.rl.algorithms import ALGORITHMS, Algorithm

# A zip does not name its algorithm, but each stores settings that the later ones here lack.
_TELLTALES = {
    "n_quantiles": "QRDQN",
    "cg_max_steps": "TRPO",
    "exploration_fraction": "dqn",
    "clip_range": "ppo",
    "gae_lambda": "a2c",
}
_KINDS_OF_PPO = {
    "sb3_contrib.common.maskable": "maskable-ppo",
    "sb3_contrib.common.recurrent": "RecurrentPPO",
}


def save_model(model: Any, path: FilePath) -> None:
    """Write an ordinary Stable-Baselines3 zip, whole or not at all."""
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        model.save(file)


def load_model(path: FilePath) -> Any:
    """The PPO, MaskablePPO, A2C or DQN model in a Stable-Baselines3 zip, on the CPU.

    Such a zip holds pickles, and opening it can run any code: load only files that you trust.
    """
    with blaming(path), open(path, "rb") as file:  # noqa: PTH123
        algorithm = _algorithm_of(_read_settings(file))
        learner = algorithm.import_class()
        try:
            return learner.load(file, device="cpu")
        except Exception as error:  # Unpickling can raise anything.
            cause = f"{type(error).__name__}: {error}".partition("\n")[0]
            raise FileError(path, None, f"cannot load this {algorithm.name} ({cause})") from error


def _read_settings(file: Any) -> dict[str, Any]:
    """The model's attributes as JSON, with its pickles left unopened."""
    try:
        with zipfile.ZipFile(file) as archive:
            settings = json.loads(archive.read("data")) if "data" in archive.namelist() else None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise ValueError("not a zip file, or a damaged one") from None
    if not (isinstance(settings, dict) and "policy_class" in settings):
        raise ValueError("this zip holds no Stable-Baselines3 model")
    return settings


def _algorithm_of(settings: dict[str, Any]) -> Algorithm:
    name = next((name for key, name in _TELLTALES.items() if key in settings), "another algorithm")
    if name == "ppo":
        classes = f"{settings['policy_class']} {settings.get('rollout_buffer_class')}"
        name = next((kind for module, kind in _KINDS_OF_PPO.items() if module in classes), name)
    if name not in ALGORITHMS:
        known = ", ".join(algorithm.name for algorithm in ALGORITHMS.values())
        raise ValueError(f"this model comes from {name}; only {known} are loaded by path")
    return ALGORITHMS[name]
