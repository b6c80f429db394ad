"""The observer: what it assumes of the ego, and how it updates its belief."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Floats, Ints
from detenv.frozen import Frozen
from detenv.kernels import filter as bayes
from detenv.kernels.tracking import updated
from detenv.model import Model
from detenv.tabulate import Dynamics, tabulate_dynamics, tabulate_filter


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

    @property
    def has_own_filter(self) -> bool:
        """Whether a subclass overrides `update`. Only an audit can run such an adversary."""
        return type(self).update is not Adversary.update

    @cached_property
    def dynamics(self) -> Dynamics:
        """Internal: the arrays that the compiled filter reads."""
        return tabulate_dynamics(self.model, self.policy)

    @cached_property
    def tables(self) -> bayes.Filter:
        """Internal: the same with every observation listed, or a `TooLargeError`."""
        sensor = self.model.joint.table()
        return tabulate_filter(self.dynamics.tracker, sensor)

    def update(self, belief: Any, y: int | Sequence[int] | Ints) -> Floats:
        """The belief after one step and the observation `y`, or each sensor's reading.

        If it held that impossible, it restarts from the uniform belief conditioned on it.
        """
        model = self.model
        belief = probabilities.beliefs("belief", belief, (model.n_states,))
        if isinstance(y, Sequence) or np.ndim(y) > 0:
            readings, name = model.joint.checked([y]), f"the readings {np.ravel(y).tolist()}"
        elif model.n_observations is None:
            raise ValueError("this model has too many observations for a y: pass info['readings']")
        else:
            y = checks.integer("y", y, below=model.n_observations)
            readings, name = model.joint.readings(np.array([y])), ""
        posterior: Floats = updated(self.dynamics.tracker, belief[None], False, readings)[0][0]
        if not posterior.any():
            name = name or f"y = {probabilities.label(cast(int, y), model.observation_names)}"
            raise ValueError(f"no state can emit {name}")
        return posterior

    def __repr__(self) -> str:
        if self.given_policy is not None:
            return f"Adversary({self.model}, policy=...)"
        return f"Adversary({self.model}, ties={self.ties!r}, temperature={self.temperature:g})"


def _checked_policy(given: Any, model: Model) -> Floats:
    shape = (model.n_states, model.n_actions)
    table = probabilities.dense("policy", given)
    if table.shape != shape:
        raise ValueError(f"policy must have shape [X, U] = {shape}, got {table.shape}")
    matrix = probabilities.matrices("policy", table)
    policy: Floats = probabilities.stochastic(
        "policy", matrix, model.state_names, model.action_names
    ).toarray()
    return policy
