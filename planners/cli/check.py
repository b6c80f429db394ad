"""`detenv check`: validate a world and describe it."""

import shutil
import sys
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from planners.cli.options import Json, World, takes_world
from planners.cli.output import print_json, printable

if TYPE_CHECKING:
    from detenv import Problem
    from detenv.worlds.grid import Grid
    from planners.evaluation.describe import Description

_ANSWERS = {True: "yes", False: "no", None: "unknown"}


@takes_world
def check(world: World, as_json: Json = False) -> None:
    """Validate a world, describe it, and say which planners fit."""
    from planners.evaluation.describe import describe

    problem = world.load()
    facts, grid = describe(problem), problem.model.grid
    if as_json:
        print_json({"world": world.world, "grid": grid and _grid_facts(grid)} | asdict(facts))
        return
    _print_fields(f"{world.world} is valid", _fields(problem, facts))
    fits = {name: f"{_ANSWERS[fit.fits]}: {fit.detail}" for name, fit in facts.planners.items()}
    print()
    _print_fields("Planners that fit", fits)
    print(
        f"\nThe commands pick {facts.default_planner}. `detenv run` plays "
        f"{facts.default_episodes} episodes of up to {facts.default_steps} steps."
    )


def _grid_facts(grid: "Grid") -> dict[str, Any]:
    return {
        "shape": grid.free.shape,
        "start": grid.start,
        "targets": grid.targets,
        "radars": grid.radars,
        "watched_cells": len(grid.watched),
        "shortest_path": grid.distance,
    }


def _fields(problem: "Problem", facts: "Description") -> dict[str, str]:
    terminal = f" ({facts.terminal_states:,} terminal)" if facts.terminal_states else ""
    sensor = " (the sensor depends on the action)" if facts.sensor_depends_on_action else ""
    fields = {
        "states": f"{facts.states:,}{terminal}",
        "actions": f"{facts.actions:,}",
        "observations": f"{facts.observations:,}{sensor}",
    }
    if grid := problem.model.grid:
        fields["map"] = "{} rows, {} columns".format(*grid.free.shape)
        fields["route"] = f"{grid.distance} steps from {grid.start} to the nearest target"
        fields["radars"] = f"{len(grid.radars)}"
        if grid.watched:
            fields["cameras"] = f"watch {len(grid.watched):,} cells"
    prohibitions = facts.prohibitions
    return fields | {
        "discount": f"{facts.discount:g}",
        "weights": f"nominal {facts.w_nominal:g}, detection {facts.w_detection:g}",
        "nominal value": f"{facts.nominal_value:.6g} from the start",
        "nominal ties": _ties(problem, facts),
        "prohibited actions": f"{_ANSWERS[prohibitions.possible]}: {prohibitions.reason}",
    }


def _ties(problem: "Problem", facts: "Description") -> str:
    if not facts.tied_states:
        return "none"
    adversary = problem.adversary
    ties = f"in {facts.tied_states:,} of {facts.states - facts.terminal_states:,} states"
    if adversary.given_policy is not None:
        return ties
    if adversary.ties == "first" and adversary.temperature == 0:
        return f"{ties}; the adversary expects the first tied action (or --set ties=uniform)"
    return f"{ties}; the adversary expects each tied action alike"


def _print_fields(title: str, fields: dict[str, str]) -> None:
    print(printable(title))
    width = max(40, shutil.get_terminal_size().columns) if sys.stdout.isatty() else 100
    for name, value in fields.items():
        head = f"  {name:20}"
        wrapper = textwrap.TextWrapper(width, head, " " * len(head))
        print(wrapper.fill(printable(value)))
