"""`load`: a problem from a name, a file or an object, with keywords that override it."""

import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from detenv import checks
from detenv.adversary import Adversary
from detenv.advice import Advice, Keyword
from detenv.arrays import Bools
from detenv.formats.description import (
    ADVERSARY_KEYS,
    EXPOSURE_KEYS,
    GRAPH_KEYS,
    GRID_KEYS,
    MATRIX_KEYS,
    PROBLEM_KEYS,
    SCEN_KEYS,
    WEIGHT_KEYS,
    Description,
)
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.maps import MAP_READERS
from detenv.formats.model_archive import read_model, same_model
from detenv.formats.movingai import overlay_on_map
from detenv.formats.pomdp import check_dead_ends, read_pomdp
from detenv.formats.scenario import read_scenario
from detenv.model import Model
from detenv.problem import Problem
from detenv.states import StateFinder
from detenv.worlds import exposures
from detenv.worlds.builtin import WORLDS
from detenv.worlds.cells import Mark, listed
from detenv.worlds.discount import warn_if_target_is_hidden
from detenv.worlds.graph import Graph, graph_world
from detenv.worlds.grid import checked_layout
from detenv.worlds.gridworld import grid_world

Source: TypeAlias = Problem | Model | FilePath | Graph | list[Any] | tuple[Any, ...] | Bools

_READERS: dict[str, Callable[[FilePath], Description]] = {
    ".toml": read_scenario,
    **MAP_READERS,
    ".pomdp": read_pomdp,
    ".mdp": read_pomdp,
    ".npz": read_model,
}
_KEYS_OFF_THE_MAP = ("discount", "rewards", "sensor", "sensors", "observation_names", "units")
"""What can change in a built grid world and leave its `grid` true."""
_MEASURED_KEYS = (
    *("start", "target", "goals", "radars", "cameras", "secrets"),
    *("sigma", "reach", "radius"),
)
"""What `units` and `cell_size` give a meaning to."""


def load(source: Source | None, /, **overrides: Any) -> Problem:
    """The problem that `source` describes. Each keyword overrides one thing and keeps the rest.

        load("radar-grid", w_detection=0.8, sigma=2)
        load("city.map", start=(11, 200), target=(235, 246), radars=[(109, 153)])

    Args:
        source: a `Problem`, a `Model`, a built-in name such as "radar-grid", a map as a NumPy
            array of bools, a list of edges, a networkx graph, or the path of a scenario, a map, a
            .POMDP file or a saved model.
        overrides: the keywords of `Problem` and of `Adversary`, where `prior` may be "uniform".
            For a grid world that is named or drawn, those of `grid_world`; `scen`, a MovingAI
            .scen file, and `scen_row`, counted from 0, also give a start and a target. For a
            graph, `start`, `target`, `emits`, `directed`, `stay_cost`, `slip` and `discount`. For
            any other source, those of `Model`, where `start` may be one state.

    Raises:
        FileError: if a file is missing or wrong.
    """
    if isinstance(source, Problem) and not overrides:
        return source
    path = _path_of(source)
    described = _describe(source) if path is None else _read(path)
    _check_overrides(overrides, described)
    layer = Description(_implied_by(overrides) | overrides)
    if "layout" in described.settings:
        _check_measures_hold(described, layer)
        described = overlay_on_map(described, layer)
    else:
        described |= layer
    with described.blaming(path):
        model = _build_model(described)
    with described.blaming(None):
        adversary = _build_adversary(model, described, overrides)
        options = described.pick(WEIGHT_KEYS) | _exposure(model, described, layer)
        return Problem(adversary.model, adversary=adversary, **options)


def _path_of(source: object) -> Path | None:
    """The file that `source` names, if it is no object or built-in name."""
    if isinstance(source, Problem | Model | Graph | list | tuple | np.ndarray):
        return None
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "problem must be a Problem, a Model, a built-in name, a path, a map as an array, a "
            f"list of edges or a networkx graph, got {source!r}"
        )
    if isinstance(source, str) and "\n" in source.strip() and not os.path.exists(source):  # noqa: PTH110 (Path's raises for a long name)
        raise ValueError(
            "a string of several lines is no name or path: if it is an ASCII map, pass "
            "detenv.grid_world(text)"
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises for an unknown user)
    with blaming(path):
        is_name = str(source) in WORLDS or not (path.suffix or path.parent.name or path.exists())
    return None if is_name else path


def _read(path: Path) -> Description:
    if reader := _READERS.get(path.suffix.lower()):
        return reader(path)
    with blaming(path):
        path.stat()
    if path.suffix.lower() == ".scen":
        raise FileError(
            path,
            None,
            Advice("it holds no map: load its .map, and pass this one as ", Keyword("scen")),
        )
    raise FileError(path, None, f"unknown kind of file: it must end in {', '.join(_READERS)}")


def _describe(source: Source | None) -> Description:
    if isinstance(source, Model):
        return Description({"model": source})
    if isinstance(source, np.ndarray):
        return Description({"layout": checked_layout(source)})
    if isinstance(source, Graph | list | tuple):
        return Description({"edges": source})
    if not isinstance(source, Problem):
        return Description(WORLDS[checks.choice("world", str(source), WORLDS)])
    return Description(
        {
            "model": source.model,
            "w_nominal": source.w_nominal,
            "w_detection": source.w_detection,
            "surprise_cost": source.given_surprise_cost,
            **{key: getattr(source, key) for key in EXPOSURE_KEYS},
            **_options_of(source.adversary),
            "adversary": source.adversary,
        }
    )


def _options_of(adversary: Adversary) -> dict[str, Any]:
    """The keywords that build `adversary`. A prior that is the start will follow a new start."""
    return {
        "prior": None
        if np.array_equal(adversary.prior, adversary.model.start)
        else adversary.prior,
        "ties": adversary.ties,
        "temperature": adversary.temperature,
        "policy": adversary.given_policy,
    }


def _check_overrides(overrides: dict[str, Any], described: Description) -> None:
    model = described.settings.get("model")
    keys: tuple[str, ...]
    if "layout" in described.settings:
        keys, kind = GRID_KEYS, "a grid world"
    elif "edges" in described.settings:
        keys, kind = GRAPH_KEYS, "a graph"
    elif model is not None and model.grid is not None:
        keys, kind = _KEYS_OFF_THE_MAP, "a grid world that is already built (load its name or map)"
    else:
        keys, kind = MATRIX_KEYS, "a model given by matrices"
    checks.keywords(overrides, (*PROBLEM_KEYS, "adversary", *keys), kind)


def _check_measures_hold(base: Description, layer: Description) -> None:
    """Refuse new units or cells that would move what was written in the old ones."""
    before = {"units": "cells", "cell_size": None} | base.pick(("units", "cell_size"))
    changed = [key for key, old in before.items() if layer.settings.get(key, old) != old]
    if not changed or (changed == ["cell_size"] and before["units"] == "m"):
        return
    kept = base.kept_under(layer)
    moved = [
        key
        for key in _MEASURED_KEYS
        if kept.get(key) is not None
        and not all(isinstance(item, Mark) for item in listed(key, kept[key]).values())
    ]
    if moved:
        raise ValueError(
            f"changing {changed[0]} would alter the meaning of what this world already gives for "
            f"{', '.join(moved)}: give that again too"
        )


def _implied_by(overrides: dict[str, Any]) -> dict[str, Any]:
    """The options that must give way for the adversary to be what `overrides` ask."""
    implied: dict[str, Any] = {}
    if overrides.get("adversary") is not None:
        implied = _options_of(checks.instance("adversary", overrides["adversary"], Adversary))
    elif "adversary" in overrides:
        implied = {"prior": None, "ties": "first", "temperature": 0.0, "policy": None}
    if overrides.get("policy") is not None:
        implied |= {"ties": "first", "temperature": 0.0}
    elif "ties" in overrides or "temperature" in overrides:
        implied |= {"policy": None}
    return implied


def _build_model(described: Description) -> Model:
    settings = described.settings
    if "layout" in settings:
        keywords = described.pick(tuple(key for key in GRID_KEYS if key not in SCEN_KEYS))
        return grid_world(settings.get("symbols", settings["layout"]), **keywords)
    if "edges" in settings:
        return graph_world(**described.pick(GRAPH_KEYS))
    return _build_from_matrices(described)


def _build_from_matrices(described: Description) -> Model:
    arguments = described.pick(MATRIX_KEYS)
    model: Model | None = described.settings.get("model")
    if model is None:
        _check_complete(arguments)
    start = arguments.get("start")
    state = arguments.pop("start") if isinstance(start, str | numbers.Integral) else None
    if model is None:
        model = Model(**arguments)
    elif arguments:
        model = model.replace(**arguments)
    check_dead_ends(described, model.terminal)
    if "discount" in arguments:
        warn_if_target_is_hidden(model)
    return model if state is None else model.replace(start=_certainly_in(state, model))


def _check_complete(arguments: dict[str, Any]) -> None:
    for key in ("sensors" if "sensors" in arguments else "sensor", "rewards", "discount"):
        if arguments.get(key) is None:
            raise ValueError(
                Advice(f"{key} is missing: write it in the file, or pass ", Keyword(key))
            )
    if checks.number("discount", arguments["discount"]) == 1:
        raise ValueError(
            Advice(
                "a discount of 1 makes values infinite: pass ", Keyword("discount", "0.99"), ", say"
            )
        )


def _certainly_in(state: Any, model: Model) -> Bools:
    """The start distribution of a state given by name or index."""
    x = StateFinder(model.n_states, model.state_names).index("start", state)
    certain: Bools = np.arange(model.n_states) == x
    return certain


def _exposure(model: Model, described: Description, layer: Description) -> dict[str, Any]:
    """The keywords that tell `Problem` what counts as being seen."""
    given = described.pick(EXPOSURE_KEYS)
    if "edges" in described.settings:
        return exposures.on_graph(given, model.state_names or ())
    if model.grid is None:
        return given
    # What a built problem hands on is in cells and states already.
    written = layer.pick(EXPOSURE_KEYS) if "model" in described.settings else given
    return given | exposures.on_map(written, model.grid, described.settings.get("units"))


def _build_adversary(model: Model, described: Description, overrides: dict[str, Any]) -> Adversary:
    if (given := overrides.get("adversary")) is not None and given.model is not model:
        if not same_model(given.model, model):
            raise ValueError("adversary watches another model: build it on this problem's model")
        model = given.model
    ready: Adversary | None = described.settings.get("adversary")
    if ready is not None and ready.model is model and overrides.keys().isdisjoint(ADVERSARY_KEYS):
        return ready
    if ready is not None and type(ready) is not Adversary:
        name = type(ready).__name__
        raise ValueError(
            Advice(
                f"these keywords need a new adversary, and load cannot build a {name}: load with ",
                Keyword("adversary", "None"),
                f", build the {name} on that problem's model, and load that problem with it",
            )
        )
    options = described.pick(ADVERSARY_KEYS)
    if isinstance(options.get("prior"), str):
        checks.choice("prior", options["prior"], ["uniform"])
        options["prior"] = np.full(model.n_states, 1 / model.n_states)
    return Adversary(model, **options)
