"""The observer: what it assumes of the ego, and how it updates its belief."""

from functools import cached_property
from typing import Any

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Floats
from detenv.frozen import Frozen
from detenv.kernels import filter as bayes
from detenv.model import Model
from detenv.tabulate import tabulate_filter


class Adversary(Frozen):
    """A Bayesian filter that assumes the ego acts by `policy`:

        o'(x') ∝ Σ_u sensor[u, x', y] Σ_x o(x) policy[x, u] transitions[u, x, x']

    Args:
        model: what it watches.
        prior: [X], its belief before the first observation. `model.start` by default.
        ties: of the tied nominal actions, it expects the "first" or each alike ("uniform").
        temperature: if positive, it expects softmax(nominal action values / temperature).
        policy: [X, U], the probability it gives each action, outright.
    """

    model: Model
    prior: Floats
    ties: str
    temperature: float
    given_policy: Floats | None

    def __init__(
        self,
        model: Model,
        *,
        prior: Any = None,
        ties: str = "first",
        temperature: float = 0.0,
        policy: Any = None,
    ) -> None:
        checks.instance("model", model, Model)
        prior = model.start if prior is None else prior
        self._set(
            model=model,
            prior=probabilities.distribution("prior", prior, model.n_states),
            ties=checks.choice("ties", ties, ("first", "uniform")),
            temperature=checks.number("temperature", temperature, least=0),
            given_policy=None if policy is None else _checked_policy(policy, model),
        )
        if policy is not None and (self.temperature > 0 or ties != "first"):
            raise ValueError(
                "policy= says all that the adversary expects: drop ties= and temperature="
            )

    @cached_property
    def policy(self) -> Floats:
        """[X, U], the probability that the adversary gives each action."""
        if self.given_policy is not None:
            return self.given_policy
        nominal = self.model.nominal
        if self.temperature > 0:
            with np.errstate(over="ignore"):
                exponents = (nominal.action_values - nominal.values[:, None]) / self.temperature
            # A softmax rules no action out, however cold it is.
            odds = np.exp(np.maximum(exponents, np.log(bayes.FLOOR)))
        elif self.ties == "uniform":
            odds = nominal.tied.astype(np.float64)
        else:
            odds = np.eye(self.model.n_actions)[nominal.policy]
        policy: Floats = odds / odds.sum(axis=1, keepdims=True)
        policy.flags.writeable = False
        return policy

    @cached_property
    def tables(self) -> bayes.Filter:
        """Internal: the arrays that the compiled filter reads."""
        return tabulate_filter(self.model, self.policy)

    def update(self, belief: Any, y: int) -> Floats:
        """The belief after one step and the observation `y`.

        If it held `y` impossible, it restarts from the uniform belief conditioned on `y`.
        """
        belief = probabilities.beliefs("belief", belief, (self.model.n_states,))
        y = checks.integer("y", y, below=self.model.n_observations)
        if self.tables.restart_scale[y] == 0:
            name = probabilities.label(y, self.model.observation_names)
            raise ValueError(f"no state can emit y = {name}")
        wanted = np.arange(self.model.n_observations) == y
        forecast = bayes.forecast_of(self.tables, belief[:, None], wanted)
        parents, ys = np.array([[0], [y]], np.uint32)
        return bayes.posteriors_of(self.tables, forecast, parents, ys).ravel()

    def __repr__(self) -> str:
        if self.given_policy is not None:
            return f"Adversary({self.model}, policy=...)"
        return f"Adversary({self.model}, ties={self.ties!r}, temperature={self.temperature:g})"


def _checked_policy(given: Any, model: Model) -> Floats:
    shape = (model.n_states, model.n_actions)
    table = checks.floats("policy", given.toarray() if hasattr(given, "toarray") else given)
    if table.shape != shape:
        raise ValueError(f"policy must have shape [X, U] = {shape}, got {table.shape}")
    matrix = probabilities.matrices("policy", table)
    policy: Floats = probabilities.stochastic(
        "policy", matrix, model.state_names, model.action_names
    ).toarray()
    return policy
