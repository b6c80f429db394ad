"""What `detenv check` says of a world, as data and in words."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from detenv.problem import Problem
from detenv.worlds.grid import Grid
from planners.evaluation.describe import Description

_ANSWERS = {True: "yes", False: "no", None: "unknown"}
_MOST_LISTED = 8


def as_data(problem: Problem) -> dict[str, Any]:
    """What a `Description` leaves out."""
    grid = problem.model.grid
    return {
        "grid": grid and _grid_data(grid),
        "sensors": len(problem.model.sensors),
        "exposure": _exposure_data(problem),
        "absorbing_states": _absorbing_states(problem),
    }


def in_words(world: str, problem: Problem, facts: Description) -> dict[str, str]:
    """A line for each heading."""
    model, prohibitions = problem.model, facts.prohibitions
    terminal = f" ({facts.terminal_states:,} terminal)" if facts.terminal_states else ""
    observations = "too many to list" if facts.observations is None else f"{facts.observations:,}"
    if len(model.sensors) > 1:
        observations += f", from {len(model.sensors)} sensors"
    if facts.sensor_depends_on_action:
        observations += " (the sensor depends on the action)"
    fields = {
        "states": f"{facts.states:,}{terminal}",
        "absorbing states": _absorbing_in_words(world, problem),
        "actions": f"{facts.actions:,}",
        "observations": observations,
        **(_grid_in_words(model.grid) if model.grid else {}),
        "detection": _exposure_in_words(problem),
        "discount": f"{facts.discount:g}",
        "weights": f"nominal {facts.w_nominal:g}, detection {facts.w_detection:g}",
        "nominal value": f"{facts.nominal_value:.6g} from the start",
        "nominal ties": _ties(problem, facts),
        "prohibited actions": f"{_ANSWERS[prohibitions.possible]}: {prohibitions.reason}",
    }
    return {heading: line for heading, line in fields.items() if line}


def fits_in_words(facts: Description) -> dict[str, str]:
    """A line for each planner."""
    return {name: f"{_ANSWERS[fit.fits]}: {fit.detail}" for name, fit in facts.planners.items()}


def _grid_data(grid: Grid) -> dict[str, Any]:
    costs = None if grid.costs is None else grid.costs[grid.free]
    return {
        "shape": grid.free.shape,
        "free_cells": int(grid.free.sum()),
        "start": grid.start,
        "targets": grid.targets,
        "goals": grid.goals,
        "radars": grid.radars,
        "watched_cells": len(grid.watched),
        "cells_in_view": None if grid.coverage is None else grid.coverage.sum((1, 2)).tolist(),
        "shortest_path": grid.distance,
        "costs": None if costs is None else [float(costs.min()), float(costs.max())],
        "cell_size": grid.frame and grid.frame.cell_size,
        "origin": grid.frame and grid.frame.origin,
    }


def _grid_in_words(grid: Grid) -> dict[str, str]:
    (rows, columns), free = grid.free.shape, int(grid.free.sum())
    end = "the farthest goal" if grid.goals else "the nearest target"
    fields = {"map": f"{rows} rows, {columns} columns, {free:,} free cells"}
    if frame := grid.frame:
        x, y, yaw = frame.origin
        turned = f", turned by {np.degrees(yaw):.3g} degrees" if yaw else ""
        fields["scale"] = f"{frame.cell_size:g} m a cell; lower left at ({x:g}, {y:g}) m{turned}"
    if grid.costs is not None:
        costs = grid.costs[grid.free]
        fields["terrain"] = f"a step costs from {costs.min():g} to {costs.max():g}"
    if grid.goals:
        fields["goals"] = f"{_some(grid.goals)}; the ego is dealt one"
    fields["route"] = f"{grid.distance} steps from {grid.start} to {end}"
    if grid.coverage is None:
        watched = f"watch {len(grid.watched):,} cells" if grid.watched else ""
        return fields | {"radars": f"{len(grid.radars)}", "cameras": watched}
    kinds = zip(("radars", "cameras"), np.split(grid.coverage, [len(grid.radars)]), strict=True)
    for kind, views in kinds:
        if len(views):
            seen = int(views.any(axis=0).sum())
            cells = "every cell" if seen == free else f"{seen:,} of the {free:,} cells"
            fields[kind] = f"{len(views)}, with {cells} in view"
    return fields


def _exposure_data(problem: Problem) -> dict[str, Any]:
    if problem.radius is not None:
        return {"kind": "radius", "radius": problem.radius}
    if problem.secrets is not None:
        return {"kind": "secrets", "sizes": [len(states) for states in problem.secrets]}
    if problem.exposure is not None:
        return {"kind": "matrix", "entries": int(problem.exposure.nnz)}
    return {"kind": "state" if problem.exposes_own_state else "goal"}


def _exposure_in_words(problem: Problem) -> str:
    model = problem.model
    if (radius := problem.radius) is not None:
        frame = model.grid and model.grid.frame
        metres = f" ({radius * frame.cell_size:g} m)" if frame else ""
        return f"the belief within {radius:g} cell{'s' * (radius != 1)}{metres} of the ego"
    if problem.secrets is not None:
        sets = _some(f"{{{_some(_places(problem, states), 3)}}}" for states in problem.secrets)
        return f"the belief in the secret that the ego is in, if any: {sets}"
    if problem.exposure is not None:
        return f"the belief, weighted by an exposure matrix of {problem.exposure.nnz:,} entries"
    return f"the belief in the ego's {_exposure_data(problem)['kind']}"


def _places(problem: Problem, states: Iterable[int]) -> list[Any]:
    """States as a user knows them: by cell, by name, or else by index."""
    model = problem.model
    if model.grid is not None:
        return list(dict.fromkeys(map(tuple, model.grid.cells[list(states)].tolist())))
    return [model.state_names[x] if model.state_names else x for x in states]


def _absorbing_states(problem: Problem) -> list[int]:
    """Those that no action leaves, and that are not terminal. On a map they are sealed cells."""
    model = problem.model
    if model.grid is not None or model.n_states == 1:
        return []
    stuck = np.all([matrix.diagonal() == matrix.sum(axis=1) for matrix in model.transitions], 0)
    return [x for x in np.flatnonzero(stuck).tolist() if x not in model.terminal]


def _absorbing_in_words(world: str, problem: Problem) -> str:
    model, states = problem.model, _absorbing_states(problem)
    if not states or len(states) + len(model.terminal) == model.n_states:
        return ""  # Where nothing ever moves, as in a game of guessing, nothing is meant to end.
    ends = sorted([*model.terminal, *states])
    listed = json.dumps(ends, separators=(",", ":")) if len(ends) <= 4 * _MOST_LISTED else "[...]"
    cure = f"add --set 'terminal={listed}'"
    if world.lower().endswith(".toml"):
        cure = "list it under terminal, or on a graph under target"
    return (
        f"no action leaves state{'s' * (len(states) > 1)} {_some(_places(problem, states))}, so "
        f"rewards and detection go on there for ever. If an episode ends there, {cure}"
    )


def _some(items: Iterable[Any], most: int = _MOST_LISTED) -> str:
    names = list(map(str, items))
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _ties(problem: Problem, facts: Description) -> str:
    if not facts.tied_states:
        return "none"
    adversary = problem.adversary
    ties = f"in {facts.tied_states:,} of {facts.states - facts.terminal_states:,} states"
    if adversary.given_policy is not None:
        return ties
    if adversary.ties == "first" and adversary.temperature == 0:
        return f"{ties}; the adversary expects the first tied action (or --set ties=uniform)"
    return f"{ties}; the adversary expects each tied action alike"
