"""The grid-world builder: walk to a target past radars and cameras."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from detenv.advice import Advice, Keyword
from detenv.arrays import Csr
from detenv.formats.ascii_map import parse_ascii_map
from detenv.model import Model
from detenv.worlds import sensors
from detenv.worlds.cells import Cell
from detenv.worlds.grid import MOVES, Grid, checked_layout

_FAINT = 1e-4
"""A target discounted below this is lost among detection costs, and soon among ties."""


def grid_world(
    layout: str | ArrayLike,
    *,
    start: Cell | None = None,
    target: Cell | Sequence[Cell] | None = None,
    radars: Sequence[Cell | Mapping[str, Any]] | None = None,
    cameras: Sequence[Mapping[str, Any]] | None = None,
    slip: float = 0.1,
    sigma: float = 1.0,
    metric: str = "l1",
    cutoff: float | None = None,
    discount: float | None = None,
) -> Model:
    """A walk from `start` to a `target` at a reward of -1 a step. Cells are (row, column).

    States number the free cells row by row. The actions are stay, up, right, down and left. An
    observation is the readings of all the sensors together.

    Args:
        layout: an ASCII map (# wall, . free, S start, T target, R radar), whose marks the keywords
            override; or a [rows, columns] array of bools, True where free.
        start: a cell.
        target: a cell, or a list of them.
        radars: cells, or dicts of a "cell" and that radar's own "sigma", "metric" or "cutoff".
        cameras: dicts of a region (two "corners", a list of "cells", or both) and the chance of an
            alarm with the ego inside it ("detection", 0.9) and outside it ("false_alarm", 0.05).
        slip: the chance of making one of the four other moves instead.
        sigma: the standard deviation of a radar's reading of its range, in cells.
        metric: range is "l1" (Manhattan) or "l2" (Euclidean).
        cutoff: readings more than this many sigmas off are impossible. By default `math.inf` if
            states × observations then stays within 20,000, and otherwise 4.
        discount: by default max(0.95, 1 - 1 / 2d), for a shortest path of d steps.
    """
    marks = parse_ascii_map(layout, "layout").settings if isinstance(layout, str) else {}
    free = checked_layout(marks.get("layout", layout))
    start = marks.get("start") if start is None else start
    target = marks.get("target") if target is None else target
    radars = marks.get("radars") if radars is None else radars
    if start is None:
        raise ValueError(
            Advice(
                "there is no start: give ",
                Keyword("start", "(row, column)"),
                ", or an S on an ASCII map",
            )
        )
    if target is None:
        raise ValueError(
            Advice(
                "there is no target: give ",
                Keyword("target", "(row, column)"),
                ", or a T on an ASCII map",
            )
        )
    if radars is None and cameras is None:
        raise ValueError(
            Advice(
                "nothing watches: give ",
                Keyword("radars", "[(row, column)]"),
                " or ",
                Keyword("cameras"),
                ", or an R on an ASCII map",
            )
        )

    ranging = sensors.checked_radars(
        () if radars is None else radars, free.shape, sigma=sigma, metric=metric, cutoff=cutoff
    )
    watching = sensors.checked_cameras(() if cameras is None else cameras, free.shape)
    watched = np.argwhere(free & np.any([camera.region for camera in watching], axis=0))
    grid = Grid(free, start, target, [radar.cell for radar in ranging], watched=watched)
    sensor, observation_names = sensors.combine(ranging, watching, grid.cells)
    model = Model(
        _transitions(grid, sensors.probability("slip", slip)),
        sensor,
        np.full((len(grid.cells), len(MOVES)), -1.0),
        _fitting_discount(grid) if discount is None else discount,
        start=(grid.cells == grid.start).all(axis=1),
        terminal=grid.states_at(grid.targets),
        action_names=list(MOVES),
        observation_names=observation_names,
        grid=grid,
    )
    warn_if_target_is_hidden(model)
    return model


def warn_if_target_is_hidden(model: Model) -> None:
    """Warn if the discount leaves the ego of a grid world no reason to set out."""
    if model.grid is not None and (worth := model.discount**model.grid.distance) < _FAINT:
        warnings.warn(
            Advice(
                f"discount={model.discount:g} hides the target: {model.grid.distance} steps away, "
                f"it is discounted to {worth:.0e}, so the agent may never get there. Try ",
                Keyword("discount", f"{_fitting_discount(model.grid):.6g}"),
            ),
            stacklevel=3,
        )


def _fitting_discount(grid: Grid) -> float:
    return max(0.95, 1 - 1 / (2 * grid.distance))


def _transitions(grid: Grid, slip: float) -> list[Csr]:
    ends = grid.successors()
    n_moves, n_states = ends.shape
    entries = np.tile(np.arange(n_states, dtype=ends.dtype), n_moves), ends.ravel()
    odds_of_moves = np.where(np.eye(n_moves), 1 - slip, slip / (n_moves - 1))
    return [sparse.csr_array((np.repeat(odds, n_states), entries)) for odds in odds_of_moves]
