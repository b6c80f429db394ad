"""Rewards that point the way to the target."""

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)


class NominalShaping(VecEnvWrapper):
    """Adds gamma * potential(x') - potential(x) to each reward.

    The potential is w_nominal times the nominal value, which is 0 in a terminal state. Over an
    episode the discounted terms cancel, but for the first state's, so no policy changes its rank.
    """

    def __init__(self, venv: VecEnv, gamma: float) -> None:
        """`venv` is a `NativeVecEnv`, or a wrapper of one."""
        super().__init__(venv)
        self._gamma = gamma

    def reset(self) -> VecEnvObs:
        observation = self.venv.reset()
        self._before, _ = self.potentials()
        return observation

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, dones, infos = self.venv.step_wait()
        now, final = self.potentials()
        rewards += self._gamma * np.where(dones, final, now) - self._before
        self._before = now
        return observation, rewards, dones, infos
