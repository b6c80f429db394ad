"""`detenv compare`: measure several agents on the same random numbers."""

import dataclasses
import math
import os
import shutil
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from planners.cli.options import (
    AGENT_HELP,
    Alarm,
    Deterministic,
    Episodes,
    Json,
    Observer,
    OnProhibited,
    RankBy,
    Seed,
    Steps,
    World,
    observer,
    takes_world,
)
from planners.cli.output import print_json, printable
from planners.cli.paths import check_writable

_BOUNDS_SECONDS = 10.0


@takes_world
def compare(
    world: World,
    agent: Annotated[
        list[str] | None,
        Option(
            help=f"{AGENT_HELP} Or a learner to train: ppo, maskable-ppo, a2c or dqn. Repeat it "
            "for more. A quoted pattern, 'runs/*.zip', is one agent's seeds. By default, the "
            "planners that fit."
        ),
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for comparison.csv, .json and .png.")
    ] = Path("comparison"),
    audit: Observer = None,
    rank_by: RankBy = "adversary",
    alarm: Alarm = None,
    deterministic: Deterministic = True,
    on_prohibited: OnProhibited = None,
    bounds: Annotated[
        bool, Option("--bounds", help="Show how far from the optimum each agent can be.")
    ] = False,
    bounds_seconds: Annotated[
        float | None, Option(help=f"--bounds, with this long in place of {_BOUNDS_SECONDS:g} s.")
    ] = None,
    training_seeds: Annotated[
        int, Option(help="How many times to make each agent that has a seed.")
    ] = 3,
    timesteps: Annotated[
        int | None, Option(help="How long to train each. By default, as for train.")
    ] = None,
    workers: Annotated[int, Option(help="How many processes to use.")] = 1,
    episodes: Episodes = None,
    steps: Steps = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Compare planners, saved models and learners on the same random numbers."""
    from planners.evaluation.compare import compare as compare_agents
    from planners.evaluation.comparison import FILES
    from planners.evaluation.entrants import default_agents
    from planners.evaluation.table import tabulate

    for name in FILES:
        check_writable("--out", _first_missing(out / name))
    problem = world.load()
    result = compare_agents(
        agent or default_agents(problem, rank_by),
        problem,
        episodes=episodes,
        steps=steps,
        seed=seed,
        training_seeds=training_seeds,
        timesteps=timesteps,
        audit=observer(audit, problem),
        rank_by=rank_by,
        alarm=alarm,
        deterministic=deterministic,
        on_prohibited=on_prohibited,
        workers=workers,
        bounds_seconds=_BOUNDS_SECONDS if bounds and bounds_seconds is None else bounds_seconds,
        progress=True,
    )
    source = {"world": world.world, "overrides": world.overrides(problem.model.state_names or ())}
    result = dataclasses.replace(result, settings={**source, **result.settings})

    # Each of the two outputs survives a failure of the other: a closed pipe, or a full disk.
    try:
        result.save(out)
    finally:
        if as_json:
            print_json(result.summary())
        else:
            width = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
            print(tabulate(result, width=width))
    if not as_json:
        print("\n" + printable(f"wrote {out / 'comparison'}.csv, .json and .png"))


def _first_missing(path: Path) -> Path:
    """The outermost part of `path` that would have to be made."""
    return next((part for part in path.parents[::-1] if not os.path.lexists(part)), path)
