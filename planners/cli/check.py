"""`detenv check`: validate a world and describe it."""

import shutil
import sys
import textwrap
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from planners.cli.options import Json, World, takes_world
from planners.cli.output import print_json, printable
from planners.cli.paths import check_picture

if TYPE_CHECKING:
    from detenv import Problem


@takes_world
def check(
    world: World,
    picture: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the map, with what each sensor covers."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Validate a world, describe it, and say which planners fit."""
    from planners.cli import facts
    from planners.evaluation.describe import describe

    problem = world.load() if picture is None else _load_and_draw(world, picture)
    described = describe(problem)
    if as_json:
        print_json({"world": world.world} | facts.as_data(problem) | asdict(described))
        return
    _print_fields(f"{world.world} is valid", facts.in_words(world.world, problem, described))
    print()
    _print_fields("Planners that fit", facts.fits_in_words(described))
    print(
        f"\nThe commands pick {described.default_planner}. `detenv run` plays "
        f"{described.default_episodes} episodes of up to {described.default_steps} steps."
    )
    if picture is not None:
        print(f"Saved the map to {printable(str(picture))}")


def _load_and_draw(world: World, picture: Path) -> "Problem":
    from detenv.advice import Advice
    from detenv.drawing.chart import plot_map
    from detenv.drawing.style import save_figure

    check_picture(picture)
    try:
        problem = world.load()
    except ValueError as error:
        if not _draw_bare_map(world, picture):
            raise
        note = f". To help you place things, {picture} shows the bare map"
        raise ValueError(Advice(Advice.of(error), note)) from None
    save_figure(plot_map(problem), picture)
    return problem


def _draw_bare_map(world: World, picture: Path) -> bool:
    """Whether it could. A user has to see a map before choosing a start on it."""
    import numpy as np

    from detenv.drawing.chart import plot_layout
    from detenv.drawing.style import save_figure
    from detenv.formats.maps import MAP_READERS
    from detenv.formats.scenario import read_scenario
    from detenv.worlds.frame import measure, pooled

    path, readers = Path(world.world), {".toml": read_scenario, **MAP_READERS}
    if (read := readers.get(path.suffix.lower())) is None:
        return False
    with suppress(ValueError):
        settings = {**read(path).settings, **world.overrides()}
        if not isinstance(free := settings.get("layout"), np.ndarray):
            return False
        if "symbols" in settings and isinstance(settings.get("terrain"), dict):
            free, _ = settings["symbols"].resolve(settings["terrain"])
        scale = map(settings.get, ("resolution", "origin", "cell_size", "units"))
        frame, ruler = measure(free.shape, *scale)
        save_figure(plot_layout(pooled(np.logical_and, free, ruler), frame), picture)
        return True
    return False


def _print_fields(title: str, fields: dict[str, str]) -> None:
    print(printable(title))
    width = max(40, shutil.get_terminal_size().columns) if sys.stdout.isatty() else 100
    for name, value in fields.items():
        head = f"  {name:20}"
        wrapper = textwrap.TextWrapper(width, head, " " * len(head))
        print(wrapper.fill(printable(value)))
