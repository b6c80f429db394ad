"""Tell what kind of agent one is, and adapt it to the `Policy` protocol."""

import inspect
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from detenv import checks
from detenv.problem import Problem
from planners.agents.functions import Batched, BatchedPolicy, FunctionPolicy
from planners.agents.planner import Planner
from planners.agents.policy import Memory, Policy, Seen, checked_probabilities, objects
from planners.rl.policy import is_model, model_policy


def as_policy(agent: Any, problem: Problem, *, deterministic: bool = True) -> Policy:
    """`agent` as a `Policy`, if it fits `problem`."""
    n_actions = problem.model.n_actions
    if isinstance(agent, Policy):
        return agent
    if isinstance(getattr(agent, "problem", None), Problem):
        _check_sizes(agent.problem, problem)
    if not isinstance(agent, type):
        if hasattr(agent, "as_policy"):
            policy: Policy = agent.as_policy(problem, deterministic=deterministic)
            return policy
        if hasattr(agent, "remember") and hasattr(agent, "probabilities"):
            return _RandomisedPolicy(agent, problem)
        if isinstance(agent, Planner) and not _rewrites(agent, "predict"):
            if not _rewrites(agent, "act"):
                return _PlannerPolicy(agent)
            return FunctionPolicy(agent.act, n_actions, deterministic)
        if is_model(agent):
            return model_policy(agent, problem, deterministic=deterministic)
        if hasattr(agent, "predict"):
            return _PredictPolicy(agent.predict, deterministic)
        if isinstance(agent, Batched):
            return BatchedPolicy(agent, n_actions, deterministic)
        if _is_network(agent):
            raise ValueError(
                "a network does not say what it reads: wrap it in a function that makes its "
                "input from obs['x'] and obs['belief'], and pass planners.batched(function)"
            )
        if callable(agent):
            return FunctionPolicy(agent, n_actions, deterministic)
    cure = ": build it first, as in planners.Lookahead(problem), or pass it to planners.compare"
    raise ValueError(
        "agent must be a planner, a Stable-Baselines3 model or a function of the "
        f"observation, got {agent!r}{cure if isinstance(agent, str | type) else ''}"
    )


class _PlannerPolicy(Policy):
    def __init__(self, planner: Planner) -> None:
        self._planner = planner

    def choose(self, memory: Memory, seen: Seen) -> Any:
        return self._planner.decide(seen.x, seen.belief, seen.mask)


class _RandomisedPolicy(Policy):
    """An agent with `remember(memory, y)` and `probabilities(memory)`, or their batched forms."""

    def __init__(self, agent: Any, problem: Problem) -> None:
        planner = isinstance(agent, Planner)
        if planner and _rewrites(agent, "act") and not _rewrites(agent, "probabilities"):
            raise ValueError(
                f"{type(agent).__name__}.act would never be called, since this agent is played by "
                "its probabilities: override probabilities(memory) instead"
            )
        self._agent, self._model = agent, problem.model
        self.on_prohibited = getattr(agent, "on_prohibited", "replace")
        # Batched forms serve unless a subclass has rewritten the plain ones over them.
        names = {"remember", "probabilities"}
        nearest = next((k for k in type(agent).__mro__ if names & vars(k).keys()), object)
        self._batched = "remember_batch" in vars(nearest)

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        agent, model, before = self._agent, self._model, memory and memory[0]
        if self._batched:
            after = agent.remember_batch(before, seen.y)
            return after, agent.probabilities_batch(after)
        ys = seen.readings.copy() if model.n_observations is None else seen.y.tolist()
        after = list(map(agent.remember, [None] * len(ys) if before is None else before, ys))
        tables = checks.floats("the agent's probabilities", list(map(agent.probabilities, after)))
        if tables.shape[1:] != (shape := (model.n_states, model.n_actions)):
            raise ValueError(f"the agent's probabilities must be {shape}, got {tables.shape[1:]}")
        return objects(after), checked_probabilities(tables)

    def choose(self, memory: Memory, seen: Seen) -> Any:
        return memory[1][np.arange(len(seen.x)), seen.x]

    def tables(self, memory: Memory) -> Any:
        return memory[1]


class _PredictPolicy(Policy):
    """Any object with Stable-Baselines3's `predict`.

    Nothing says which axis of its state is the batch's, so with a state it plays episodes singly.
    """

    def __init__(self, predict: Callable[..., Any], deterministic: bool) -> None:
        self._predict, self._deterministic = predict, deterministic
        self._takes = inspect.signature(predict).parameters
        self._stateful = False

    def remember(self, memory: Memory, seen: Seen) -> Memory:
        return objects([None] * len(seen.x)) if memory is None else memory

    def choose(self, memory: Memory, seen: Seen) -> Any:
        if not self._stateful:
            actions, state = self._ask(seen, slice(None), None)
            if state is None:
                return actions
            self._stateful, self.private = True, "its state may hold its own past"
        actions = []
        for i, state in enumerate(memory):
            action, memory[i] = self._ask(seen, slice(i, i + 1), state)
            actions.append(action)
        return np.concatenate(actions)

    def _ask(self, seen: Seen, rows: slice, state: Any) -> tuple[Any, Any]:
        obs = {"x": seen.x[rows].copy(), "belief": seen.belief[rows].copy()}
        starting = np.full(len(obs["x"]), seen.t == 0)
        offered = {"state": state, "episode_start": starting, "action_masks": seen.mask[rows]}
        taken = {key: value for key, value in offered.items() if key in self._takes}
        answer = self._predict(obs, deterministic=self._deterministic, **taken)
        if not (isinstance(answer, tuple | list) and answer):
            raise ValueError("the agent's predict must return (actions, state), as a model's does")
        return np.ravel(answer[0]), answer[1] if len(answer) > 1 else None


def _rewrites(planner: Planner, method: str) -> bool:
    """Whether a user's subclass has its own `method`, which `decide` would bypass."""
    return not getattr(planner, method).__module__.startswith("planners.")


def _is_network(agent: Any) -> bool:
    """Whether it is a torch module that was not written to take an observation."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(agent, torch.nn.Module):
        return False
    return bool(type(agent).__module__.startswith("torch."))


def _check_sizes(own: Problem, problem: Problem) -> None:
    made, model = own.model, problem.model
    if (made.n_states, made.n_actions) != (model.n_states, model.n_actions):
        raise ValueError(
            f"the agent was made for another problem: it has {made.n_states} states and "
            f"{made.n_actions} actions, and this one has {model.n_states} and {model.n_actions}"
        )


@contextmanager
def seeded_globals(seed: int | None) -> Iterator[None]:
    """Seed the global generators for a while, so that a function that draws from them repeats."""
    with ExitStack() as stack:
        if seed is not None:
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            if torch := sys.modules.get("torch"):
                stack.callback(torch.set_rng_state, torch.get_rng_state())
                torch.default_generator.manual_seed(seed % 2**63)
        yield
