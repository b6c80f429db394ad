"""pomdp-py's POUCT on the MDP over (x, belief), with every help that we could think of.

Its rollouts follow the nominal policy. Its rewards are shaped by the nominal values, which gives
it the same tail as detenv's searches and takes the ego's own luck out of its estimates. Beliefs
are computed once per string of observations, and its tree is kept from step to step.
"""

import bisect
import random
from typing import Any

import numpy as np
import pomdp_py

import detenv
from detenv.arrays import Floats


class Move(pomdp_py.Action):
    def __init__(self, u: int) -> None:
        self.u = u

    def __hash__(self) -> int:
        return self.u

    def __eq__(self, other: object) -> bool:
        return self is other


class Sighting(pomdp_py.Observation):
    """(x, y): together with the past, the whole state."""

    __hash__, __eq__ = object.__hash__, object.__eq__


class Situation(pomdp_py.State):
    __hash__, __eq__ = object.__hash__, object.__eq__

    def __init__(self, x: int, belief: Floats, posteriors: dict[int, Any]) -> None:
        self.x, self.belief, self.posteriors = x, belief, posteriors


class Certain(pomdp_py.GenerativeDistribution):
    """POUCT's own belief: the ego knows where it stands."""

    def __init__(self, state: Situation) -> None:
        self.state = state

    def random(self) -> Situation:
        return self.state


class Simulator(pomdp_py.BlackboxModel):
    def __init__(self, problem: detenv.Problem) -> None:
        model, nominal = problem.model, problem.model.nominal
        moves = np.array([matrix.toarray() for matrix in model.transitions])
        sensor = model.sensor.toarray()
        self.chain = np.einsum("xu,uxz->xz", problem.adversary.policy, moves)
        self.likelihoods = list(np.ascontiguousarray(sensor.T))
        self.next_states, self.emissions = (
            moves.cumsum(axis=2).tolist(),
            sensor.cumsum(axis=1).tolist(),
        )
        self.regrets = (problem.w_nominal * (nominal.action_values.T - nominal.values)).tolist()
        self.terminal, self.w_detection = set(model.terminal), problem.w_detection
        self.sightings = [[Sighting() for _ in row] for row in sensor]

    def sample(self, state: Situation, action: Move) -> tuple[Situation, Sighting, float, int]:
        x = state.x
        if x in self.terminal:
            return state, self.sightings[x][0], 0.0, 1000  # So many steps end any rollout.
        reward = self.regrets[action.u][x] - self.w_detection * state.belief.item(x)
        row = self.next_states[action.u][x]
        x = bisect.bisect(row, random.random() * row[-1])
        y = bisect.bisect(self.emissions[x], random.random() * self.emissions[x][-1])
        return self.observe(state, x, y), self.sightings[x][y], reward, 1

    def observe(self, state: Situation, x: int, y: int) -> Situation:
        if y not in state.posteriors:
            joint = state.belief.dot(self.chain) * self.likelihoods[y]
            state.posteriors[y] = joint / joint.sum(), {}
        return Situation(x, *state.posteriors[y])


class NominalRollouts(pomdp_py.RolloutPolicy):
    def __init__(self, model: detenv.Model) -> None:
        self.moves = [Move(u) for u in range(model.n_actions)]
        self.policy = [self.moves[u] for u in model.nominal.policy]

    def rollout(self, state: Situation, history: object = None) -> Move:
        return self.policy[state.x]

    def get_all_actions(self, state: object = None, history: object = None) -> list[Move]:
        return self.moves


class Pouct:
    """Call `act` with each observation and its info; `y` is None at the start of an episode."""

    def __init__(
        self, problem: detenv.Problem, seconds: float, depth: int, exploration: float, w_tail: float
    ) -> None:
        problem = detenv.load(problem, w_detection=problem.w_detection + w_tail)
        self.simulator, self.rollouts = Simulator(problem), NominalRollouts(problem.model)
        self.planner = pomdp_py.POUCT(
            max_depth=depth,
            planning_time=seconds,
            discount_factor=problem.model.discount,
            exploration_const=exploration,
            num_visits_init=0,
            value_init=-100,  # An untried action is never the answer; one visit overwrites this.
            rollout_policy=self.rollouts,
        )

    def act(self, obs: dict[str, Any], y: int | None) -> int:
        if y is None:
            self.state = Situation(obs["x"], obs["belief"], {})
            self.agent = pomdp_py.Agent(
                Certain(self.state), self.rollouts, blackbox_model=self.simulator
            )
        else:
            self.state = self.simulator.observe(self.state, obs["x"], y)
            assert np.abs(self.state.belief - obs["belief"]).max() < 1e-9
            sighting = self.simulator.sightings[obs["x"]][y]
            self.agent.set_belief(Certain(self.state))
            self.agent.update_history(self.move, sighting)
            self.planner.update(self.agent, self.move, sighting)
        self.move = self.planner.plan(self.agent)
        return self.move.u
