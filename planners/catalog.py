"""Agents by name, by class or by import path, and how to make each for a problem."""

import contextlib
import functools
import importlib
import inspect
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from detenv import checks
from detenv.problem import Problem
from planners.agents.belief_graph import BeliefGraph, checked_nodes
from planners.agents.covert import Covert
from planners.agents.lookahead import Lookahead
from planners.agents.nominal import Nominal
from planners.agents.planner import Planner
from planners.agents.receding_horizon import RecedingHorizon
from planners.agents.risk_map import RiskMap
from planners.agents.saving import SavedPlanner
from planners.agents.value_iteration import ValueIteration, checked_resolution
from planners.covert import limits as covert_limits
from planners.risk.limits import checked_settings
from planners.rl.algorithms import ALGORITHMS
from planners.rl.training import learn, new_model, training_length

_MOST_LINKING = 5e7  # A belief graph links every node, 20 for each observation, by every one.

PLANNERS: dict[str, type[Planner]] = {
    "nominal": Nominal,
    "value-iteration": ValueIteration,
    "receding-horizon": RecedingHorizon,
    "lookahead": Lookahead,
    "belief-graph": BeliefGraph,
    "risk-map": RiskMap,
    "covert": Covert,
}
# The planners that are slow to build, each with what refuses a problem without solving it.
_SIZE_CHECKS: dict[type, Callable[..., Any]] = {
    ValueIteration: checked_resolution,
    BeliefGraph: checked_nodes,
    RiskMap: checked_settings,
    Covert: covert_limits.checked_nodes,
}


@dataclass(frozen=True)
class Recipe:
    """How to make an agent for any problem and seed.

    Attributes:
        maker: a class that takes the problem, or the name of a learner to train.
        settings: its keywords.
    """

    maker: type | str
    settings: dict[str, Any]

    @property
    def learns(self) -> bool:
        return isinstance(self.maker, str)

    @property
    def seeded(self) -> bool:
        """Whether each seed makes another agent."""
        return self.learns or ("seed" in _keywords(self.maker) and "seed" not in self.settings)

    def check(self, problem: Problem, *, seed: int = 0, steps: int | None = None) -> None:
        """Refuse any fault that shows without solving or training."""
        if isinstance(self.maker, str):
            self._untrained(problem, seed, steps)
        elif check := _SIZE_CHECKS.get(self.maker):
            check(problem, **{k: v for k, v in self.settings.items() if k in _keywords(check)})
        elif self.maker in PLANNERS.values():
            self.make(problem)

    def make(
        self, problem: Problem, *, seed: int = 0, steps: int | None = None, progress: bool = False
    ) -> Any:
        """The agent, solved, or trained on episodes of `steps`."""
        if isinstance(self.maker, str):
            model, timesteps = self._untrained(problem, seed, steps)
            learn(model, timesteps, progress=progress)
            return model
        offered = {"seed": seed, "progress": progress}
        taken = {key: value for key, value in offered.items() if key in _keywords(self.maker)}
        return self.maker(problem, **taken | self.settings)

    def _untrained(self, problem: Problem, seed: int, steps: int | None) -> tuple[Any, int]:
        algo = str(self.maker)
        settings: dict[str, Any] = {"steps": steps} | self.settings
        timesteps = training_length(problem, algo, settings.pop("timesteps", None))
        return new_model(problem, algo, seed=seed, **settings), timesteps


def resolve(agent: Any, problem: Problem) -> Any:
    """A `Recipe` for a name, a class or a partial of one; else the agent, loaded if need be."""
    settings: dict[str, Any] = {}
    if isinstance(agent, str):
        if is_saved(agent):
            return _load(agent, problem)
        name, settings = parse_spec(agent)
        if name in ALGORITHMS:
            return Recipe(name, settings)
        if ":" in name or "." in name:
            agent = _imported(name)
        else:
            agent = PLANNERS[checks.choice("agent", name, [*PLANNERS, *ALGORITHMS])]
    else:
        name = name_of(agent).partition(":")[0]
    if isinstance(agent, functools.partial) and isinstance(agent.func, type) and not agent.args:
        agent, settings = agent.func, agent.keywords | settings
    if isinstance(agent, type):
        _check_settings(name, agent, settings)
        return Recipe(agent, settings)
    if settings:
        raise ValueError(f"{name} is not a class, so it takes no settings")
    return agent


def name_of(agent: Any) -> str:
    """A spec as it is, a function or a class by its name, and any other object by its class."""
    if isinstance(agent, functools.partial) and isinstance(agent.func, type):
        listed = ",".join(f"{key}={value!r}" for key, value in agent.keywords.items())
        return f"{agent.func.__name__}:{listed}".removesuffix(":")
    return agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """Split "lookahead:horizon=4,w_tail=0.1" or "module:Class:depth=2" into name and settings."""
    if ":" not in spec or spec.partition(":")[0] in (*PLANNERS, *ALGORITHMS):
        name, _, listed = spec.partition(":")
    elif "=" in spec:
        name = spec.partition("=")[0].rpartition(":")[0]
        listed = spec[len(name) + 1 :]
    else:
        name, listed = spec, ""
    settings = {}
    for setting in filter(None, listed.split(",")):
        key, _, value = setting.partition("=")
        if (key := key.strip().replace("-", "_")) in settings:
            raise ValueError(f"{spec!r} sets {key} twice")
        try:
            settings[key] = _value_of(value.strip())
        except ValueError:
            raise ValueError(
                f"in {spec!r}, write each setting as name=number or name=word"
            ) from None
    return name, settings


def _value_of(text: str) -> Any:
    """JSON, Python's spelling of a constant or a number, or else a bare word."""
    for read in (json.loads, {"True": True, "False": False, "None": None}.__getitem__, float):
        with contextlib.suppress(ValueError, KeyError):
            return read(text)
    if not text.replace("-", "_").isidentifier():
        raise ValueError(text)
    return text


def is_saved(spec: str) -> bool:
    """Whether `spec` is the path of a saved planner or model."""
    return spec.lower().endswith((".npz", ".zip"))


def make_agent(spec: str, problem: Problem, *, seed: int = 0, progress: bool = False) -> Any:
    """The planner that `spec` names, or the agent saved in the file that it names."""
    agent = check_planner(spec, problem)
    return agent.make(problem, seed=seed, progress=progress) if isinstance(agent, Recipe) else agent


def check_planner(spec: str, problem: Problem) -> Any:
    """`resolve`, refusing a learner, or a planner that is too large, without solving anything."""
    agent = resolve(spec, problem)
    if isinstance(agent, Recipe):
        if agent.learns:
            raise ValueError(
                f"{agent.maker} is a learner: train it with `detenv train`, and name the .zip "
                "that it saves"
            )
        agent.check(problem)
    return agent


def _load(path: str, problem: Problem) -> Any:
    if path.lower().endswith(".npz"):
        return SavedPlanner.load(path, problem)
    from planners.rl.saved import load_model

    return load_model(path)


def _imported(path: str) -> Any:
    """What "module:Name", "module.Name" or "folder/file.py:Name" stands for."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    if ":" not in path and name == "py":
        raise ValueError(f"say which class or function of {path} is the agent: {path}:Name")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    if not (name.isidentifier() and all(module.split("."))):
        raise ValueError(f"write your own agent as module:Name or file.py:Name, got {path!r}")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # For good, since workers look for it there too.
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise ValueError(
            f"unknown agent {path!r}: it is no .npz or .zip file, and there is no module {module!r}"
        ) from None
    if ".py:" in path and Path(found.__file__ or "").resolve().parent != folder:
        raise ValueError(f"another module is called {module} already: rename the file in {path!r}")
    if not hasattr(found, name):
        raise ValueError(f"unknown agent {path!r}: the module {module} has no {name}")
    return getattr(found, name)


def _keywords(maker: Any) -> list[str]:
    """Those that it takes after the problem."""
    return list(inspect.signature(maker).parameters)[1:]


def _check_settings(name: str, maker: type, settings: dict[str, Any]) -> None:
    signature, known = inspect.signature(maker), _keywords(maker)
    if inspect.isabstract(maker):
        raise ValueError(f"{name} is abstract: a planner must define score")
    if settings and not known:
        raise ValueError(f"{name} has no settings, got {', '.join(settings)}")
    if all(each.kind != each.VAR_KEYWORD for each in signature.parameters.values()):
        checks.keys(f"setting of {name}", settings, known)
    try:
        signature.bind(None, **{key: 0 for key in ("seed", "progress") if key in known} | settings)
    except TypeError as error:
        raise ValueError(
            f"{name} cannot be made from a problem and its settings: {error}"
        ) from None


def fitting_planner(problem: Problem) -> str:
    """The planner to use when the user names none: the best that is ready in seconds."""
    model = problem.model
    few_observations = model.n_observations is not None and model.n_observations <= 100
    most_for_a_graph = 1000 if model.grid is None else 500  # On a map, a risk map then does better.
    candidates = {
        "value-iteration": model.n_states <= 4
        and problem.tables.unsurprisable
        and few_observations,
        "belief-graph": model.n_states <= most_for_a_graph
        and model.discount <= 0.999
        and model.n_states * (model.n_observations or 0) ** 2 <= _MOST_LINKING,
        # It is for trips, and for what no search can list. At this size it takes a minute or two.
        "risk-map": model.n_states <= 250_000
        and (bool(model.terminal) or model.n_observations is None),
    }
    for name in filter(candidates.get, candidates):
        if fits(name, problem):
            return name
    for spec, horizon in (("lookahead", 3), ("lookahead:horizon=2", 2)):
        if fits(f"lookahead:horizon={horizon},max_size=2e8", problem):
            return spec
    return "lookahead:horizon=1" if fits("lookahead:horizon=1", problem) else "nominal"


def fits(spec: str, problem: Problem) -> bool:
    """Whether that planner accepts the problem."""
    with contextlib.suppress(ValueError):
        return bool(check_planner(spec, problem))
    return False
