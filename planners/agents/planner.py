"""The interface of every planner."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Bools, Floats, Ints
from detenv.nominal import TIE
from detenv.problem import Problem
from planners.kernels.backup import first_best

Observation = Mapping[str, Any]


class Planner(ABC):
    """An agent that acts on the env's observation, `{"x": int, "belief": [X]}`.

    A new planner implements `score`, and inherits the rest.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = checks.instance("problem", problem, Problem)

    @abstractmethod
    def score(self, x: Ints, beliefs: Floats) -> Floats:
        """The action values, [B, U], of checked states [B] and beliefs [B, X]."""

    def decide(self, x: Ints, beliefs: Floats, masks: Bools | None = None) -> Ints:
        """The actions, [B], for checked states and beliefs, within `masks` [B, U] if given."""
        return best_actions(self.score(x, beliefs), masks)

    def action_values(self, obs: Observation) -> Floats:
        """[U], the estimated return of each first action; minus infinity if it is ruled out."""
        values: Floats = self.score(*read_observation(obs, self.problem))[0]
        return values

    def act(self, obs: Observation) -> int:
        """The action of highest value, the lowest on a tie."""
        return int(self.decide(*read_observation(obs, self.problem))[0])

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Ints, Any]:
        """`act` with Stable-Baselines3's signature, for one observation or a batch of them."""
        x, beliefs = _fields(observation)
        model, batched = self.problem.model, np.ndim(beliefs) == 2
        if batched:
            x = checks.indices("x", np.ravel(x), model.n_states)
            beliefs = probabilities.beliefs("belief", beliefs, (len(x), model.n_states))
        else:
            x, beliefs = read_observation(observation, self.problem)
        if action_masks is not None:
            if np.size(action_masks) != len(x) * model.n_actions:
                shape = (len(x), model.n_actions)
                raise ValueError(f"action_masks must be {shape}, got {np.shape(action_masks)}")
            action_masks = np.asarray(action_masks, bool).reshape(len(x), model.n_actions)
        actions = self.decide(x, beliefs, action_masks)
        return actions if batched else actions.reshape(()), state


def best_actions(values: Floats, masks: Bools | None = None) -> Ints:
    """The first of each row's best actions. A mask that leaves no finite value is ignored."""
    if masks is not None and not masks.all():
        masked = np.where(masks, values, -np.inf)
        values = np.where(np.isfinite(masked).any(axis=1, keepdims=True), masked, values)
    actions = np.empty(len(values), np.int64)
    first_best(values, TIE, actions)
    return actions


def read_observation(obs: Observation, problem: Problem) -> tuple[Ints, Floats]:
    """One observation, checked, as a batch of one."""
    x, belief = _fields(obs)
    n_states = problem.model.n_states
    x = checks.integer("x", x, below=n_states)
    return np.array([x]), probabilities.beliefs("belief", belief, (n_states,))[None]


def _fields(obs: Observation) -> tuple[Any, Any]:
    try:
        return obs["x"], obs["belief"]
    except (KeyError, TypeError, IndexError):
        got = f"keys {list(obs)}" if isinstance(obs, Mapping) else f"a {type(obs).__name__}"
        raise ValueError(f"obs must be a dict with keys 'x' and 'belief', got {got}") from None
