"""The belief tree in dense NumPy, a whole level at a time, for a sensor without zeros."""

from typing import Any

import numpy as np

import detenv
from detenv.arrays import Floats


class DenseSearch:
    """Values flow backwards, as in detenv, so an open-loop search is not exponential twice over.

    With `shortcuts` it borrows two more of detenv's ideas: it backs up only the states that the ego
    can reach, and takes the last level's detection from the prediction, without posteriors.
    """

    def __init__(
        self, problem: detenv.Problem, horizon: int, *, open_loop: bool, shortcuts: bool
    ) -> None:
        model = problem.model
        self.horizon, self.open_loop, self.shortcuts = horizon, open_loop, shortcuts
        self.moves = np.array([matrix.toarray() for matrix in model.transitions])  # [U, X, X]
        self.chain = np.einsum("xu,uxz->xz", problem.adversary.policy, self.moves)
        self.linked = self.moves.any(axis=0)
        self.sensor = np.ascontiguousarray(model.sensor.toarray().T)  # [Y, X]
        self.rewards = problem.w_nominal * model.rewards.T  # [U, X]
        self.tails = problem.w_nominal * model.nominal.action_values.T
        self.cost = problem.w_detection * ~np.isin(np.arange(model.n_states), model.terminal)
        self.discount = model.discount

    def action_values(self, obs: dict[str, Any]) -> Floats:
        """[U], for a horizon of 2 or more."""
        reach: list[Any] = [[obs["x"]]]
        for _ in range(self.horizon - 1):
            reach.append(self.linked[reach[-1]].any(axis=0) if self.shortcuts else slice(None))
        levels = [obs["belief"][None]]  # [nodes, X]
        for _ in range(self.horizon - 1 - self.shortcuts):
            predicted = levels[-1] @ self.chain
            posteriors = predicted[:, None] * self.sensor
            posteriors *= 1 / (predicted @ self.sensor.T)[..., None]
            levels.append(posteriors.reshape(-1, predicted.shape[1]))

        states = reach.pop()
        sensor = self.sensor[:, states]
        if self.shortcuts:
            predicted = levels[-1] @ self.chain
            seen = predicted[:, states] * (1 / (predicted @ self.sensor.T) @ sensor**2)
        else:
            seen = np.einsum("nyx,yx->nx", levels.pop().reshape(-1, *sensor.shape), sensor)
        tails = self.tails[:, states] if self.open_loop else self.tails[:, states].max(0)[None]
        arrived = tails[:, None] - self.cost[states] * seen  # [plans, nodes, states]

        while True:
            after, states, beliefs = states, reach.pop(), levels.pop()
            moves = self.moves[:, states][:, :, after].transpose(0, 2, 1)
            values = self.discount * arrived.reshape(-1, arrived.shape[2]) @ moves
            values = values.reshape(len(moves), -1, len(beliefs), moves.shape[2])
            values += self.rewards[:, None, None, states]
            detection = self.cost[states] * beliefs[:, states]
            if not levels:
                return (values.max(axis=1) - detection).ravel()
            values = (values if self.open_loop else values.max(axis=0)) - detection
            sensor = self.sensor[:, states]
            values = values.reshape(-1, len(levels[-1]), *sensor.shape)
            arrived = np.einsum("pnyx,yx->pnx", values, sensor)
