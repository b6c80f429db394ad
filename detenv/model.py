"""The ego's Markov decision process and the adversary's sensor."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from detenv import checks, probabilities
from detenv.arrays import Csr, Floats
from detenv.frozen import Frozen
from detenv.nominal import NominalSolution, solve_nominal
from detenv.probabilities import Names, label

if TYPE_CHECKING:
    from detenv.worlds.grid import Grid

_LARGEST_REWARD = 1e100  # Values, and their squares, stay finite.


class Model(Frozen):
    """A finite discounted MDP, and the sensor through which an adversary watches it.

    Arrays may be dense, nested lists or scipy.sparse (a list of matrices for three axes). They
    are copied and stored sparse. Every distribution lies along the last axis.

    Args:
        transitions: [U, X, X], the probability of x' after action u in state x.
        sensor: [X, Y], the probability of observation y on arriving in x'; or [U, X, Y] if it
            depends on the action.
        rewards: [X, U].
        discount: strictly between 0 and 1.
        start: [X], the distribution of the first state. Uniform by default.
        terminal: the states that end an episode, by index or name. They are made absorbing, with
            no reward.
        state_names, action_names, observation_names: used in messages and drawings.
        grid: the map that the states lie on, if any, for drawing.
    """

    transitions: tuple[Csr, ...]
    sensor: Csr | tuple[Csr, ...]
    rewards: Floats
    discount: float
    start: Floats
    terminal: tuple[int, ...]
    n_states: int
    n_actions: int
    n_observations: int
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None
    observation_names: tuple[str, ...] | None
    grid: Grid | None

    def __init__(
        self,
        transitions: Any,
        sensor: Any,
        rewards: Any,
        discount: float,
        *,
        start: Any = None,
        terminal: Iterable[int | str] = (),
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        grid: Grid | None = None,
    ) -> None:
        if not 0 < checks.number("discount", discount) < 1:
            raise ValueError(f"discount must lie strictly between 0 and 1, got {discount}")
        transitions = probabilities.matrices("transitions", transitions)
        sensor = probabilities.matrices("sensor", sensor)
        n_actions, n_states, n_observations = _sizes(transitions, sensor)
        states = checks.names("state_names", state_names, n_states)
        actions = checks.names("action_names", action_names, n_actions)
        observations = checks.names("observation_names", observation_names, n_observations)
        terminal = _terminal_states(terminal, n_states, states)

        transitions = [_absorbing(matrix, terminal) for matrix in transitions]
        rewards = _rewards(rewards, (n_states, n_actions), states, actions)
        rewards[list(terminal)] = 0.0
        start = np.full(n_states, 1 / n_states) if start is None else start
        self._set(
            transitions=_stochastic("transitions", transitions, actions, states, states),
            sensor=_stochastic("sensor", sensor, actions, states, observations),
            rewards=rewards,
            discount=float(discount),
            start=probabilities.distribution("start", start, n_states),
            terminal=terminal,
            n_states=n_states,
            n_actions=n_actions,
            n_observations=n_observations,
            state_names=states,
            action_names=actions,
            observation_names=observations,
            grid=grid,
        )

    @property
    def sensor_depends_on_action(self) -> bool:
        """Whether `sensor` is a tuple of one matrix per action."""
        return isinstance(self.sensor, tuple)

    @cached_property
    def nominal(self) -> NominalSolution:
        """The optimal values and policy when nobody is watching, solved on first use."""
        return solve_nominal(self.transitions, self.rewards, self.discount, self.terminal)

    def replace(self, **changes: Any) -> Model:
        """A copy with some of the constructor's arguments changed."""
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        checks.keys("argument", changes, arguments)
        return Model(**arguments | changes)

    def __repr__(self) -> str:
        return (
            f"Model({self.n_states} states, {self.n_actions} actions, "
            f"{self.n_observations} observations, discount={self.discount:g})"
        )


_ARGUMENTS = (
    *("transitions", "sensor", "rewards", "discount", "start", "terminal"),
    *("state_names", "action_names", "observation_names", "grid"),
)


def _sizes(transitions: Csr | list[Csr], sensor: Csr | list[Csr]) -> tuple[int, int, int]:
    """U, X and Y, if every shape agrees on them."""
    if not isinstance(transitions, list):
        raise ValueError(f"transitions must have shape [U, X, X], got {transitions.shape}")
    n_actions, n_states = len(transitions), transitions[0].shape[0]
    for u, matrix in enumerate(transitions):
        if matrix.shape != (n_states, n_states):
            raise ValueError(
                f"transitions must have shape [U, X, X], but transitions[{u}] has shape "
                f"{matrix.shape}, not {(n_states, n_states)}"
            )
    if isinstance(sensor, list) and len(sensor) != n_actions:
        raise ValueError(f"sensor has {len(sensor)} actions, but transitions has {n_actions}")
    layers = sensor if isinstance(sensor, list) else [sensor]
    expected = (n_states, layers[0].shape[1])
    for matrix in layers:
        if matrix.shape != expected:
            flipped = matrix.shape[1] == n_states and probabilities.is_transposed(matrix)
            raise ValueError(
                f"sensor has shape {matrix.shape} where [X, Y] = {expected} is needed for "
                f"{n_states} states" + ("; pass its transpose" if flipped else "")
            )
    return n_actions, *expected


def _stochastic(
    name: str, given: Csr | list[Csr], actions: Names, rows: Names, columns: Names
) -> Csr | tuple[Csr, ...]:
    if not isinstance(given, list):
        return probabilities.stochastic(name, given, rows, columns)
    return tuple(
        probabilities.stochastic(f"{name}[{label(u, actions)}]", matrix, rows, columns)
        for u, matrix in enumerate(given)
    )


def _terminal_states(given: Any, n_states: int, names: Names) -> tuple[int, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"terminal must be a list of states, got {given!r}")
    states = {
        names.index(checks.choice("terminal state", state, names))
        if isinstance(state, str) and names is not None
        else checks.integer("a terminal state", state, below=n_states)
        for state in given
    }
    return tuple(sorted(states))


def _absorbing(matrix: Csr, terminal: tuple[int, ...]) -> Csr:
    """Replace the terminal states' rows, whatever they held, by self-loops."""
    if not terminal:
        return matrix
    is_terminal = np.isin(np.arange(matrix.shape[0]), terminal)
    matrix.data[np.repeat(is_terminal, np.diff(matrix.indptr))] = 0.0
    return matrix + sparse.diags_array(is_terminal.astype(np.float64), format="csr")


def _rewards(given: Any, shape: tuple[int, int], states: Names, actions: Names) -> Floats:
    rewards = checks.floats("rewards", given.toarray() if sparse.issparse(given) else given).copy()
    if rewards.shape != shape:
        hint = "; pass its transpose" if rewards.shape == shape[::-1] else ""
        raise ValueError(f"rewards must have shape [X, U] = {shape}, got {rewards.shape}{hint}")
    for x, u in np.argwhere(~(np.abs(rewards) < _LARGEST_REWARD)):
        value = "NaN" if np.isnan(rewards[x, u]) else rewards[x, u]
        raise ValueError(
            f"rewards[{label(x, states)}, {label(u, actions)}] is {value}, out of range"
        )
    return rewards
