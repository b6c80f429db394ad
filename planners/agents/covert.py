"""A randomised planner that hides from an observer who knows its policy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from detenv import checks
from detenv.arrays import Floats, Ints
from detenv.backend import clock
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.agents.planner import Observation, read_observation
from planners.agents.saving import SavedPlanner
from planners.covert.limits import MAX_SIZE, checked_game
from planners.covert.rounds import Controller, solve

_FLOAT16_ROUNDING = 2e-3


class Covert(SavedPlanner):
    """Randomise, so that even the true posterior says little of where the ego is.

    It remembers the adversary's observations, and reads neither its belief nor its masks. Play it
    in an env with `on_prohibited="allow"`:

        memory = agent.remember(None, info["y"])      # at reset
        obs, reward, terminated, truncated, info = env.step(agent.act(obs, memory))
        memory = agent.remember(memory, info["y"])    # after each step

    Args:
        nodes: the most states of the memory. By default at most 16,000, and fewer the more each
            costs. It stops sooner if more could gain next to nothing.
        seconds: keep growing the memory for about this long, up to `nodes` if that is given too.
            The result then depends on the machine's speed.
        seed: of the solver, and of the draws that `act` makes.
        max_size: refuse a memory on which one pass takes more operations than this. It holds
            about as many numbers.
        progress: show a progress bar on a terminal.

    Attributes:
        upper_bound: certified: against the informed observer, no policy's expected discounted
            return from reset is higher. None unless the exposure is positive semidefinite.
        n_nodes: how many states the memory came to have.
    """

    _FILE_KIND = "covert"
    _FIXED = ("problem", "upper_bound")
    on_prohibited = "allow"
    upper_bound: float | None

    def __init__(
        self,
        problem: Problem,
        *,
        nodes: int | None = None,
        seconds: float | None = None,
        seed: int = 0,
        max_size: float = MAX_SIZE,
        progress: bool = False,
    ) -> None:
        super().__init__(problem)
        seed, timed = checks.integer("seed", seed), seconds is not None
        deadline = clock() + checks.positive("seconds", seconds) if timed else math.inf
        game, most = checked_game(problem, nodes, max_size, fill=timed)
        nominal = problem.model.nominal
        with progress_bar("covert", 1, shown=progress) as report:
            controller, reply = solve(
                game,
                np.eye(problem.model.n_actions)[nominal.policy],
                problem.w_nominal * nominal.values,
                most=most,
                effort=most if nodes is None and not timed else math.inf,
                deadline=deadline,
                seed=seed,
                report=report,
            )
        bound = reply if problem.exposure_is_semidefinite else math.inf
        # An env that is given the same seed must not draw the same numbers.
        self._adopt(controller, bound, int(np.random.default_rng(seed).integers(2**63)))

    @property
    def n_nodes(self) -> int:
        return len(self._controller.links)

    def remember(self, memory: int | None, y: int) -> int:
        """The memory once it has taken in the env's `info["y"]`. At reset, `memory` is None."""
        memories = None if memory is None else [checks.integer("memory", memory)]
        return int(self.remember_batch(memories, [checks.integer("y", y, least=-1)])[0])

    def probabilities(self, memory: int) -> Floats:
        """[X, U], the probability of each action in every state. The observer knows this."""
        table: Floats = self.probabilities_batch([checks.integer("memory", memory)])[0]
        return table

    def act(self, obs: Observation, memory: int | None = None) -> int:
        """An action drawn from `probabilities(memory)`, in the state `obs["x"]`."""
        if memory is None:
            raise _memory_needed()
        chances = self.probabilities(memory)[read_observation(obs, self.problem)[0][0]]
        return int(self._random.choice(len(chances), p=chances))

    def remember_batch(self, memories: Any, ys: Any) -> Ints:
        """`remember` for B episodes: [B] from [B] or None, and [B]."""
        model, (first, links, _) = self.problem.model, self._controller
        if memories is None and model.sensor_depends_on_action:
            if np.ndim(ys) != 1 or np.any(np.not_equal(ys, -1)):
                raise ValueError(f"this sensor observes nothing at reset, so y is -1, got {ys}")
            return np.full(len(ys), first[-1], np.int64)
        ys = checks.indices("y", ys, model.n_observations or 0)
        if memories is None:
            return np.asarray(first[ys], np.int64)
        if len(memories := checks.indices("memory", memories, self.n_nodes)) != len(ys):
            raise ValueError(f"there are {len(memories)} memories for {len(ys)} observations")
        return np.asarray(links[memories, ys], np.int64)

    def probabilities_batch(self, memories: Any) -> Floats:
        """`probabilities` for B episodes: [B, X, U] from [B]."""
        nodes = checks.indices("memory", memories, self.n_nodes)
        tables: Floats = self._controller.policy[nodes].astype(np.float64)
        tables /= tables.sum(axis=2, keepdims=True)
        return tables

    def score(self, x: Ints, beliefs: Floats) -> Floats:
        raise _memory_needed()

    def _adopt(self, controller: Controller, bound: float, draws: int) -> None:
        self._controller, self._draws = controller, draws
        self._random = np.random.default_rng(draws)
        self.upper_bound = None if bound == math.inf else bound

    def _arrays(self) -> dict[str, Any]:
        bound = math.inf if self.upper_bound is None else self.upper_bound
        return self._controller._asdict() | {"bound": bound, "draws": self._draws}

    def _restore(self, arrays: Mapping[str, Any]) -> None:
        model, controller = self.problem.model, Controller(*(arrays[k] for k in Controller._fields))
        first, links, policy = controller
        count, width = len(np.atleast_1d(links)), model.n_observations or 0
        width += model.sensor_depends_on_action
        expected = [(width,), (count, width), (count, *model.rewards.shape)]
        if (shapes := [array.shape for array in controller]) != expected:
            raise ValueError(f"first, links and policy have shapes {shapes}, not {expected}")
        checks.indices("links", np.append(first, links), count)
        chances = checks.floats("policy", policy)
        if not ((chances >= 0).all() and np.allclose(chances.sum(axis=2), 1, _FLOAT16_ROUNDING)):
            raise ValueError("its policy's rows are not probabilities")
        bound, draws = arrays["bound"].tolist(), checks.integer("draws", arrays["draws"].tolist())
        self._adopt(
            controller, bound if bound == math.inf else checks.number("bound", bound), draws
        )


def _memory_needed() -> ValueError:
    return ValueError(
        "Covert cannot act on an observation alone: call act(obs, memory), with memory = "
        'remember(None, info["y"]) at reset and remember(memory, info["y"]) after each step'
    )
