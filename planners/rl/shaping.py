"""Point a learner the way to the target: by its rewards, and by its first weights."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from detenv.envs.local import ADVANTAGES

_LEANING = 8.0  # The best move starts at about nine times in ten, which leaves room to explore.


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


def start_from_nominal(policy: Any) -> None:
    """Make an actor on local observations favour the nominal actions, if it is a plain tanh MLP.

    Otherwise it can learn to hide short of a watched stretch before it has ever seen the target.
    One unit in each layer carries an action's nominal advantage to that action's logit.
    """
    actor = getattr(getattr(policy, "mlp_extractor", None), "policy_net", None)
    if actor is None or policy.features_extractor_class is not FlattenExtractor:
        return
    layers, count = [*actor[::2], policy.action_net], len(ADVANTAGES)
    if policy.activation_fn is not torch.nn.Tanh or any(x.out_features < count for x in layers):
        return
    sources = ADVANTAGES
    with torch.no_grad():
        for layer in layers:
            layer.weight[:count] = 0.0
            layer.weight[range(count), sources] = _LEANING if layer is layers[-1] else 1.0
            sources = range(count)
