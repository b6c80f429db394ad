"""The grid-world builder: walk to a target past radars and cameras."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Never, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from detenv.advice import Advice, Keyword
from detenv.arrays import Bools, Csr, Floats
from detenv.checks import KeywordError, TooLargeError, keywords
from detenv.formats.ascii_map import parse_ascii_map
from detenv.formats.description import GRID_KEYS, PROBLEM_KEYS, SCEN_KEYS
from detenv.formats.symbols import Symbols
from detenv.model import Model
from detenv.worlds import sensors
from detenv.worlds.cells import listed
from detenv.worlds.discount import fitting_discount, warn_if_target_is_hidden
from detenv.worlds.frame import Ruler, measure, pooled
from detenv.worlds.grid import MOVES, Grid, checked_costs, checked_layout
from detenv.worlds.limits import within_limit

Position: TypeAlias = tuple[float, float]
"""A cell (row, column), or (x, y) in metres."""


def grid_world(
    layout: str | ArrayLike | Symbols,
    *,
    start: Position | None = None,
    target: Position | Sequence[Position] | None = None,
    goals: Sequence[Position] | None = None,
    radars: Sequence[Position | Mapping[str, Any]] | None = None,
    cameras: Sequence[Mapping[str, Any]] | None = None,
    sees_cell: bool = False,
    terrain: Mapping[str, float] | ArrayLike | None = None,
    slip: float = 0.1,
    sigma: float | None = None,
    metric: str = "l1",
    cutoff: float | None = None,
    reach: float | None = None,
    occluded: bool | None = None,
    discount: float | None = None,
    resolution: float | None = None,
    origin: Sequence[float] | None = None,
    cell_size: float | None = None,
    units: str = "cells",
    **refused: Never,
) -> Model:
    """A walk from `start` to a `target` at a reward of -1 a step. Cells are (row, column).

    States number the free cells row by row. The actions are stay, up, right, down and left. An
    observation is the readings of all the sensors together.

    Args:
        layout: an ASCII map (# wall, . free, S start, T target, G goal, R radar), whose marks the
            keywords override; or a [rows, columns] array of bools, True where free.
        start: a cell.
        target: a cell, or a list of them.
        goals: cells, in place of `target`. The ego is dealt one, and the adversary is not told
            which. State = goal's index × free cells + cell's index.
        radars: cells, or dicts of a "cell" and that radar's own "sigma", "metric", "cutoff",
            "reach" or "occluded". A radar that cannot see the ego reads -1.
        cameras: dicts of what each watches, and of the chance of an alarm with the ego there
            ("detection", 0.9) and elsewhere ("false_alarm", 0.05). It watches a region (two
            "corners", a list of "cells", or both), or what it sees from its "cell", given its
            "facing" and "angle" in degrees, "reach" and "occluded".
        sees_cell: add a sensor that reads the ego's cell exactly.
        terrain: the cost of a step from each cell, as a dict by the map's symbols or as an array.
        slip: the chance of making one of the four other moves instead.
        sigma: the standard deviation of a radar's reading of its range; one cell by default.
        metric: range is "l1" (Manhattan) or "l2" (Euclidean).
        cutoff: readings more than this many sigmas off are impossible. By default `math.inf` if
            states × observations then stays within 20,000, and otherwise 4.
        reach: how far radars and pointed cameras see; without limit by default.
        occluded: whether walls block their sight. By default they block only the cameras'.
        discount: by default max(0.95, 1 - 1 / 2d), for a shortest path of d steps.
        resolution: the metres to a cell of `layout`.
        origin: (x, y) or (x, y, yaw) of its lower-left corner, in metres and radians.
        cell_size: coarsen it to cells of this many metres. One that holds any wall is a wall.
        units: "m" takes every position as (x, y), and every length, in metres.
        refused: any other keyword is an error. Weights and what counts as seen go to `load`.
    """
    _refuse(refused)
    marks = parse_ascii_map(layout, "layout").settings if isinstance(layout, str) else {}
    drawn, costs = _ground(marks.get("symbols", layout), terrain)
    start = marks.get("start") if start is None else start
    radars = marks.get("radars") if radars is None else radars
    if target is None and goals is None:
        target, goals = marks.get("target"), marks.get("goals")
    watched = radars is not None or cameras is not None
    _check_complete(start, target, goals, sensors.flag("sees_cell", sees_cell) or watched, units)

    frame, ruler = measure(drawn.shape, resolution, origin, cell_size, units)
    free = pooled(np.logical_and, drawn, ruler)
    if costs is not None:
        costs = pooled(np.add, costs, ruler) / pooled(np.add, np.ones_like(costs), ruler)
    coarser = Advice("coarsen it with a larger ", Keyword("cell_size"))
    if frame is None:
        coarser = Advice("state its ", Keyword("resolution"), ", and ", coarser)
    within_limit("the map", int(free.sum()), "states", advice=coarser)

    shared = {"sigma": sigma, "metric": metric, "cutoff": cutoff}
    shared |= {"reach": reach, "occluded": occluded}
    ranging = sensors.checked_radars(() if radars is None else radars, free, ruler, shared)
    watching = sensors.checked_cameras(() if cameras is None else cameras, free, ruler, shared)
    pointed = [camera.cell for camera in watching if camera.cell]
    if not ranging and (watching or sees_cell):
        _check_used(shared, any_pointed=bool(pointed))
    views = [radar.sees for radar in ranging] + [camera.sees for camera in watching]
    coverage = np.array(views, np.bool_).reshape(-1, *free.shape)

    name, ends = ("target", target) if goals is None else ("goals", goals)
    first, last = ruler.cell("start", start), ruler.cells(name, ends)
    place = partial(
        Grid,
        start=first,
        targets=last[0] if name in listed(name, ends) else last,
        radars=[radar.cell for radar in ranging],
        are_goals=goals is not None,
        cameras=pointed,
        watched=np.argwhere(coverage[len(ranging) :].any(axis=0)),
        coverage=coverage,
        costs=costs,
        frame=frame,
    )
    grid = place(free) if ruler.scale == 1 else _place_coarsely(place, free, drawn, ruler)
    at_start = (grid.cells == grid.start).all(axis=1)
    step_costs = np.ones(len(grid.cells)) if costs is None else costs[tuple(grid.cells.T)]
    model = Model(
        _transitions(grid, sensors.probability("slip", slip)),
        sensors=sensors.sensors_on(grid, ranging, watching, sees_cell=sees_cell),
        rewards=np.repeat(-step_costs[:, None], len(MOVES), axis=1),
        discount=fitting_discount(grid.effort()) if discount is None else discount,
        start=at_start / at_start.sum(),
        terminal=grid.terminal_states(),
        action_names=list(MOVES),
        grid=grid,
    )
    warn_if_target_is_hidden(model)
    return model


def _refuse(others: Mapping[str, object]) -> None:
    for key in others:
        if key in (*PROBLEM_KEYS, "adversary"):
            raise KeywordError(
                f"unexpected keyword argument {key!r}: grid_world builds only the model, so pass "
                f"that on, as in detenv.load(model, {key}=...)"
            )
    keywords(others, [key for key in GRID_KEYS if key not in SCEN_KEYS], "grid_world")


def _check_complete(
    start: object, target: object, goals: object, watched: bool, units: str
) -> None:
    place = "(x, y)" if units == "m" else "(row, column)"
    if start is None:
        give = Keyword("start", place)
        raise ValueError(Advice("there is no start: give ", give, ", or an S on an ASCII map"))
    if target is None and goals is None:
        give = Keyword("target", place)
        raise ValueError(Advice("there is no target: give ", give, ", or a T on an ASCII map"))
    if target is not None and goals is not None:
        raise ValueError("goals takes the place of target: give only one of them")
    if not watched:
        raise ValueError(
            Advice(
                "nothing watches: give ",
                Keyword("radars", f"[{place}]"),
                " or ",
                Keyword("cameras"),
                ", or an R on an ASCII map",
            )
        )


def _ground(layout: Any, terrain: Any) -> tuple[Bools, Floats | None]:
    """The free cells and their costs, as they were drawn."""
    legend = terrain if isinstance(terrain, Mapping) else None
    costs = None
    if isinstance(layout, Symbols):
        layout, costs = layout.resolve(legend)
    elif legend is not None:
        raise ValueError("terrain must be an array of costs, since this map has no symbols")
    free = checked_layout(layout)
    return free, checked_costs(terrain, free) if legend is None and terrain is not None else costs


def _check_used(shared: dict[str, Any], *, any_pointed: bool) -> None:
    """Object to the options of radars, in a world that other sensors watch."""
    for key, value in shared.items():
        if value is None or (key, value) == ("metric", "l1"):
            continue
        if key not in sensors.SIGHT_KEYS:  # Version 1 scenarios may hold these, and must open.
            warnings.warn(f"{key} has no effect, since there is no radar", stacklevel=3)
        elif not any_pointed:
            cause = f"{key} applies to radars and pointed cameras, and there are none: pass "
            raise ValueError(Advice(cause, Keyword(key, "None")))


def _place_coarsely(
    place: Callable[[Bools], Grid], free: Bools, drawn: Bools, ruler: Ruler
) -> Grid:
    """Blame the coarsening for a fault only if it goes away where every part-free cell is free."""
    try:
        return place(free)
    except TooLargeError:
        raise
    except ValueError as error:
        cause = Advice.of(error)
    with suppress(TooLargeError):
        place(pooled(np.logical_or, drawn, ruler))
    note = " after coarsening to cell_size, where a cell that holds any wall is a wall"
    raise ValueError(Advice(cause, note))


def _transitions(grid: Grid, slip: float) -> list[Csr]:
    ends = grid.successors()
    n_moves, n_states = ends.shape
    entries = np.tile(np.arange(n_states, dtype=ends.dtype), n_moves), ends.ravel()
    odds_of_moves = np.where(np.eye(n_moves), 1 - slip, slip / (n_moves - 1))
    return [sparse.csr_array((np.repeat(odds, n_states), entries)) for odds in odds_of_moves]
