"""The rules, written as plainly as possible: dense arrays, and literal enumeration."""

import itertools
import json
from pathlib import Path

import gymnasium as gym
import numpy as np

import detenv

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "reference_cases.json").read_text())
"""Values from an independent implementation."""
THREE_STATE_BOUNDS = json.loads((DATA / "three_state_bounds.json").read_text())


def problem_of(case):
    if "env_id" in case:
        return gym.make(case["env_id"]).unwrapped.problem
    model = detenv.Model(**case["model"])
    return detenv.Problem(model, adversary=detenv.Adversary(model, temperature=case["temperature"]))


class Reference:
    def __init__(self, problem):
        self.problem, self.model = problem, problem.model
        model = problem.model
        sensors = (
            model.sensor if model.sensor_depends_on_action else [model.sensor] * model.n_actions
        )
        self.transitions = np.array([matrix.toarray() for matrix in model.transitions])
        self.sensor = np.array([matrix.toarray() for matrix in sensors])
        self.actions = range(model.n_actions)

    def nominal_values(self):
        values = np.zeros(self.model.n_states)
        for _ in range(1000):
            values = (self.model.rewards.T + self.model.discount * self.transitions @ values).max(0)
        return values

    def update(self, belief, y):
        """The next belief, and whether y was a surprise."""
        policy, likelihood = self.problem.adversary.policy, self.sensor[:, :, y]
        joint = np.einsum("x,xu,uxz,uz->z", belief, policy, self.transitions, likelihood)
        surprised = joint.sum() == 0
        if surprised:
            joint = likelihood.sum(axis=0)
        return joint / joint.sum(), surprised

    def outcomes(self, x, belief, u):
        """Each (probability, next x, next belief, surprised)."""
        joint = self.transitions[u, x][:, None] * self.sensor[u]
        return [(joint[z, y], z, *self.update(belief, y)) for z, y in np.argwhere(joint > 0)]

    def prohibited(self, x, belief, u):
        return x not in self.model.terminal and any(o[3] for o in self.outcomes(x, belief, u))

    def mask(self, x, belief):
        mask = [not self.prohibited(x, belief, u) for u in self.actions]
        return mask if any(mask) else [True] * len(mask)

    def receding_horizon(self, x, belief, horizon, w_tail):
        def plan_value(x, belief, plan, w_detection):
            if not plan or x in self.model.terminal:
                return self.problem.w_nominal * self.model.nominal.values[x]
            if self.prohibited(x, belief, plan[0]):
                return -np.inf
            later = sum(
                p * plan_value(z, posterior, plan[1:], self.problem.w_detection + w_tail)
                for p, z, posterior, _ in self.outcomes(x, belief, plan[0])
            )
            return self._stage(x, belief, plan[0], w_detection) + self.model.discount * later

        rests = list(itertools.product(self.actions, repeat=horizon - 1))
        return [
            max(plan_value(x, belief, (u, *rest), self.problem.w_detection) for rest in rests)
            for u in self.actions
        ]

    def lookahead(self, x, belief, horizon, w_tail, first=True):
        if horizon == 0 or x in self.model.terminal:
            return [self.problem.w_nominal * self.model.nominal.values[x]] * len(self.actions)

        def value(u):
            total = self._stage(x, belief, u, self.problem.w_detection + (0 if first else w_tail))
            for p, z, posterior, surprised in self.outcomes(x, belief, u):
                later = max(self.lookahead(z, posterior, horizon - 1, w_tail, first=False))
                total += p * (self.model.discount * later - self.problem.surprise_cost * surprised)
            return total

        return [value(u) if allowed else -np.inf for u, allowed in enumerate(self.mask(x, belief))]

    def _stage(self, x, belief, u, w_detection):
        return self.problem.w_nominal * self.model.rewards[x, u] - w_detection * belief[x]
