"""A model, an adversary, and the weights that trade reward against detection."""

from functools import cached_property
from typing import Any

import numpy as np

from detenv import checks, probabilities
from detenv.adversary import Adversary
from detenv.arrays import Bools
from detenv.frozen import Frozen
from detenv.kernels.filter import forecast_of
from detenv.kernels.rules import Rules, alarms_of, allow
from detenv.model import Model
from detenv.tabulate import tabulate_rules


class Problem(Frozen):
    """The ego maximises the discounted sum of

        w_nominal * R(x, u) - w_detection * o(x) - surprise_cost * surprised

    where x and the adversary's belief o are those before the step.

    Args:
        model: the MDP and the sensor.
        w_nominal: at least 0.
        w_detection: a negative weight asks to be seen.
        adversary: `Adversary(model)` by default.
        surprise_cost: paid for an observation that the adversary held impossible. By default
            abs(w_detection) / (1 - discount), the most that detection could ever cost.
    """

    model: Model
    adversary: Adversary
    w_nominal: float
    w_detection: float
    given_surprise_cost: float | None

    def __init__(
        self,
        model: Model,
        *,
        w_nominal: float = 0.5,
        w_detection: float = 0.5,
        adversary: Adversary | None = None,
        surprise_cost: float | None = None,
    ) -> None:
        checks.instance("model", model, Model)
        adversary = Adversary(model) if adversary is None else adversary
        if checks.instance("adversary", adversary, Adversary).model is not model:
            raise ValueError("adversary watches another model: build it as Adversary(model, ...)")
        if surprise_cost is not None:
            surprise_cost = checks.number("surprise_cost", surprise_cost, least=0)
        self._set(
            model=model,
            adversary=adversary,
            w_nominal=checks.number("w_nominal", w_nominal, least=0),
            w_detection=checks.number("w_detection", w_detection),
            given_surprise_cost=surprise_cost,
        )

    @property
    def surprise_cost(self) -> float:
        """What the ego pays for surprising the adversary."""
        if self.given_surprise_cost is not None:
            return self.given_surprise_cost
        return abs(self.w_detection) / (1 - self.model.discount)

    @cached_property
    def tables(self) -> Rules:
        """Internal: the arrays that the compiled rules read."""
        return tabulate_rules(self)

    def action_mask(self, x: int, belief: Any) -> Bools:
        """[U], False for each action that could surprise the adversary.

        All True in a terminal state, and in a dead end, where every action could.
        """
        model = self.model
        x = checks.integer("x", x, below=model.n_states)
        belief = probabilities.beliefs("belief", belief, (model.n_states,))
        forecast = forecast_of(
            self.tables.filter, belief[:, None], np.ones(model.n_observations, bool)
        )
        mask = np.empty(model.n_actions, np.bool_)
        allow(self.tables, x, alarms_of(self.tables.filter, forecast.scale), 0, mask)
        return mask

    def __repr__(self) -> str:
        return (
            f"Problem({self.model}, w_nominal={self.w_nominal:g}, w_detection={self.w_detection:g})"
        )
