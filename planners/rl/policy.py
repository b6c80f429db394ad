"""Stable-Baselines3 models as policies. Importing this does not load torch."""

import inspect
from typing import Any

import numpy as np

from detenv.arrays import Bools
from detenv.problem import Problem
from planners.agents.policy import Memory, Policy, Seen
from planners.rl.inputs import Inputs


def is_model(agent: Any) -> bool:
    """Whether `model_policy` is the adapter for `agent`."""
    return all(hasattr(agent, name) for name in ("predict", "observation_space", "action_space"))


def model_policy(agent: Any, problem: Problem, *, deterministic: bool) -> Policy:
    """`agent` as a `Policy`, if it fits `problem`."""
    return _ModelPolicy(agent, Inputs(agent, problem), deterministic)


class _ModelPolicy(Policy):
    """A model with a past chooses as it remembers, since one pass of its network does both."""

    def __init__(self, model: Any, inputs: Inputs, deterministic: bool) -> None:
        self._model, self._inputs, self._deterministic = model, inputs, deterministic
        self._network = getattr(model, "policy", model)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._recurrent = hasattr(self._network, "lstm_actor")
        if self._recurrent or inputs.frames > 1:
            self.private = "it remembers its own states"

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        if self.private is None:
            return None
        _, stack, state = memory or (None, None, None)
        observation, stack = self._inputs.observe(stack, seen.x, seen.belief)
        choice, state = self._ask(observation, seen.mask, _swap_axes(state))
        return choice, stack, _swap_axes(state)

    def choose(self, memory: Memory, seen: Seen) -> Any:
        if memory is not None:
            return memory[0]
        observation, _ = self._inputs.observe(None, seen.x, seen.belief)
        return self._ask(observation, seen.mask, None)[0]

    def _ask(self, observation: Any, mask: Bools, state: Any) -> tuple[Any, Any]:
        """Actions or their probabilities, and the LSTM's next state."""
        extra = {"action_masks": mask} if self._takes_masks else {}
        if not self._deterministic and hasattr(self._network, "get_distribution"):
            return self._distribution(observation, state, extra)
        if self._recurrent:
            return self._model.predict(observation, state=state, deterministic=True)  # type: ignore[no-any-return]

        explores = not self._deterministic and hasattr(self._model, "exploration_rate")
        greedy = self._deterministic or explores
        actions, *rest = self._model.predict(observation, deterministic=greedy, **extra)
        if rest and rest[0] is not None:
            raise ValueError(
                "this agent's predict returns a state, whose layout is unknown: carry it in a "
                "function, and pass planners.batched(function)"
            )
        if not explores:
            return np.ravel(actions), None
        rate, n_actions = self._model.exploration_rate, mask.shape[1]
        return (1 - rate) * np.eye(n_actions)[actions] + rate / n_actions, None

    def _distribution(self, observation: Any, state: Any, extra: dict[str, Any]) -> tuple[Any, Any]:
        import torch

        network = self._network
        network.set_training_mode(False)
        tensor, _ = network.obs_to_tensor(observation)
        with torch.no_grad():
            if self._recurrent:
                count = len(tensor["x"] if isinstance(tensor, dict) else tensor)
                layers, _, width = network.lstm_hidden_state_shape
                state = state or [np.zeros((layers, count, width), np.float32)] * 2
                state = tuple(torch.as_tensor(part, device=network.device) for part in state)
                starts = torch.zeros(count, device=network.device)
                distribution, state = network.get_distribution(tensor, state, starts)
                state = tuple(part.cpu().numpy() for part in state)
            else:
                distribution = network.get_distribution(tensor, **extra)
            logits = distribution.distribution.logits.cpu()
        return logits.double().softmax(dim=1).numpy(), state


def _swap_axes(state: Any) -> Any:
    """An LSTM's state has its episodes on the second axis, and a memory on the first."""
    return state and tuple(np.ascontiguousarray(part.swapaxes(0, 1)) for part in state)
