"""Rewards that point the way to the target."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from detenv.problem import Problem


class NominalShaping(VecEnvWrapper):
    """Adds gamma * potential(x') - potential(x) to each reward.

    The potential is w_nominal times the nominal value, which is 0 in a terminal state. Over an
    episode the discounted terms cancel, but for the first state's, so no policy changes its rank.
    """

    def __init__(self, venv: VecEnv, problem: Problem, gamma: float) -> None:
        super().__init__(venv)
        self._potential = problem.w_nominal * problem.model.nominal.values
        self._gamma = gamma

    def reset(self) -> VecEnvObs:
        observation = self.venv.reset()
        self._before = self._potential_of(observation)
        return observation

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, dones, infos = self.venv.step_wait()
        after = self._potential_of(observation)
        for i in np.flatnonzero(dones):
            after[i] = self._potential_of(infos[i]["terminal_observation"])
        rewards += self._gamma * after - self._before
        self._before = self._potential_of(observation)
        return observation, rewards, dones, infos

    def _potential_of(self, observation: Any) -> Any:
        return self._potential[observation["x"]]
