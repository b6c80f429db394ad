"""Train a baseline."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gymnasium.spaces import flatdim

from detenv import checks
from detenv.envs.settings import Task
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.defaults import default_steps
from planners.rl.algorithms import algorithm_named

_ONE_THREAD_INPUTS = 2000
_FRACTIONS = ("gamma", "gae_lambda", "tau")
_LEAST = {"verbose": 0, "learning_starts": 0, "gradient_steps": -1, "sde_sample_freq": -1}


def train(
    problem: Problem,
    *,
    algo: str = "ppo",
    timesteps: int | None = None,
    seed: int = 0,
    progress: bool = False,
    steps: int | None = None,
    num_envs: int | None = None,
    shaping: bool = False,
    observation: str = "dict",
    callback: Any = None,
    **hyperparameters: Any,
) -> Any:
    """Train a Stable-Baselines3 model on `problem`, with tuned defaults, and return it.

    Args:
        algo: "ppo", "maskable-ppo", "a2c" or "dqn".
        timesteps: env steps over all copies, rounded up to whole rollouts.
        seed: Stable-Baselines3 also seeds the global generators of Python, NumPy and torch with it.
        progress: show a progress bar on a terminal.
        steps: the most steps in an episode; by default as for `evaluate`.
        num_envs: how many copies of the env to step together.
        shaping: shape the rewards by the nominal values, which leaves the optimal policy as it is.
            Use it where random exploration seldom reaches the target. On local observations, it
            also starts an actor near the nominal policy.
        observation: "dict", "flat" or "local", as for the env. Use "local" on a large map.
        callback: a Stable-Baselines3 callback, or a list of them.
        hyperparameters: keywords of the algorithm's class. `gamma` is the problem's discount.
    """
    timesteps = training_length(problem, algo, timesteps)
    hyperparameters.update(steps=steps, num_envs=num_envs, shaping=shaping, observation=observation)
    model = new_model(problem, algo, seed=seed, **hyperparameters)
    learn(model, timesteps, progress=progress, callback=callback)
    return model


def training_length(problem: Problem, algo: str, timesteps: int | None) -> int:
    """`timesteps` checked, or the algorithm's default."""
    if timesteps is not None:
        return checks.integer("timesteps", timesteps, least=1)
    model = checks.instance("problem", problem, Problem).model
    return algorithm_named(algo).default_timesteps(model)


def new_model(
    problem: Problem,
    algo: str,
    /,
    *,
    seed: int = 0,
    steps: int | None = None,
    num_envs: int | None = None,
    shaping: bool = False,
    observation: str = "dict",
    **hyperparameters: Any,
) -> Any:
    """An untrained model on its own vector env."""
    algorithm, model = algorithm_named(algo), checks.instance("problem", problem, Problem).model
    seed = checks.integer("seed", seed, below=2**32)
    steps = default_steps(problem) if steps is None else checks.integer("steps", steps, least=1)
    inputs = flatdim(Task(problem, observation, False).encoding.space)
    num_envs = algorithm.default_num_envs(inputs) if num_envs is None else num_envs
    num_envs = checks.integer("num_envs", num_envs, least=1)
    if not isinstance(shaping, bool):
        raise ValueError(f"shaping must be true or false, got {shaping!r}")
    learner = algorithm.import_class()
    _check_hyperparameters(learner, hyperparameters)

    from stable_baselines3.common.vec_env import VecEnv, VecMonitor

    from planners.rl.shaping import NominalShaping, start_from_nominal
    from planners.rl.vec_env import NativeVecEnv

    env: VecEnv = VecMonitor(
        NativeVecEnv(problem, num_envs=num_envs, max_episode_steps=steps, observation=observation)
    )
    settings = algorithm.default_settings(model, inputs) | hyperparameters
    if shaping:  # Outside the monitor, which thus logs the true returns.
        env = NominalShaping(env, settings["gamma"])
    if "n_epochs" in settings and "batch_size" not in hyperparameters:
        settings["batch_size"] = _batch_size(settings["n_steps"] * num_envs, settings["batch_size"])
    try:
        with _fastest_threads(inputs):
            network = "MultiInputPolicy" if observation == "dict" else "MlpPolicy"
            untrained = learner(network, env, seed=seed, **settings)
    except (AssertionError, MemoryError, RuntimeError, TypeError) as error:
        if not hyperparameters:
            raise
        raise ValueError(f"{algorithm.name} refuses {hyperparameters}: {error}") from error
    if shaping and observation == "local":
        start_from_nominal(untrained.policy)
    # Copy i would get seed + i, so that neighbouring seeds shared nearly all their streams.
    env.seed(seed * num_envs)
    return untrained


def learn(model: Any, timesteps: int, *, progress: bool = False, callback: Any = None) -> None:
    """Train `model` in place, so that it keeps what it has learnt if interrupted."""
    from planners.rl.callbacks import Report

    given = callback if isinstance(callback, list) else [callback] if callback else []
    with (
        _fastest_threads(flatdim(model.observation_space)),
        progress_bar(f"training {type(model).__name__}", timesteps, shown=progress) as report,
    ):
        model.learn(timesteps, callback=[Report(report), *given])


def _batch_size(rollout: int, tuned: int) -> int:
    """The size nearest to `tuned` that cuts the rollout into equal batches."""
    sizes = [size for size in range(2, min(rollout, 4 * tuned) + 1) if rollout % size == 0]
    return min([*sizes, rollout], key=lambda size: max(size / tuned, tuned / size))


def _check_hyperparameters(learner: Callable[..., Any], given: dict[str, Any]) -> None:
    """Catch the mistakes that would otherwise surface deep inside training."""
    parameters = inspect.signature(learner).parameters
    known = [
        name for name in parameters if name not in ("policy", "env", "seed") and name[0] != "_"
    ]
    checks.keys("hyperparameter", given, known)
    for name, value in given.items():
        default = parameters[name].default
        if type(default) is float and not callable(value):
            if checks.number(name, value, least=0) > 1 and name in _FRACTIONS:
                raise ValueError(f"{name} must be at most 1, got {value}")
        elif type(default) is int and not (name == "train_freq" and isinstance(value, tuple)):
            checks.integer(name, value, least=_LEAST.get(name, 1))


@contextmanager
def _fastest_threads(inputs: int) -> Iterator[None]:
    """Keep torch to one thread while the network is too small to gain from more."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1 if inputs <= _ONE_THREAD_INPUTS else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
