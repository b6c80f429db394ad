"""`detenv compare`: measure several agents on the same random numbers."""

import dataclasses
import math
import os
import re
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from planners.cli.options import (
    AGENT_HELP,
    Episodes,
    Json,
    Seed,
    Steps,
    World,
    key_value,
    takes_world,
)
from planners.cli.output import print_json, printable
from planners.cli.paths import check_writable

if TYPE_CHECKING:
    from detenv import Problem
    from planners.evaluation.audit import Audit

_BOUNDS_SECONDS = 10.0


@takes_world
def compare(
    world: World,
    agent: Annotated[
        list[str] | None,
        Option(
            help=f"{AGENT_HELP} Or a learner to train: ppo, maskable-ppo, a2c or dqn. Repeat it "
            "for more. By default, the planners that fit."
        ),
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for comparison.csv, .json and .png.")
    ] = Path("comparison"),
    audit: Annotated[
        str | None,
        Option(
            metavar="OBSERVER",
            help="Add a second observer: informed, who knows each agent's policy; or an "
            "adversary's settings, such as temperature=0.5,prior=uniform.",
        ),
    ] = None,
    bounds: Annotated[
        bool, Option("--bounds", help="Show how far from the optimum each agent can be.")
    ] = False,
    bounds_seconds: Annotated[
        float | None, Option(help=f"--bounds, with this long in place of {_BOUNDS_SECONDS:g} s.")
    ] = None,
    training_seeds: Annotated[int, Option(help="How many times to train each learner.")] = 3,
    timesteps: Annotated[
        int | None, Option(help="How long to train each. By default, as for train.")
    ] = None,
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
        agent or default_agents(problem),
        problem,
        episodes=episodes,
        steps=steps,
        seed=seed,
        training_seeds=training_seeds,
        timesteps=timesteps,
        audit=None if audit is None else _observer(audit, problem),
        bounds_seconds=_BOUNDS_SECONDS if bounds and bounds_seconds is None else bounds_seconds,
        progress=True,
    )
    source = {"world": world.world, "overrides": world.overrides()}
    result = dataclasses.replace(result, settings={**source, **result.settings})

    # Each of the two outputs survives a failure of the other: a closed pipe, or a full disk.
    try:
        result.save(out)
    finally:
        if as_json:
            print_json(result.summary())
        else:
            width = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
            encoding = sys.stdout.encoding or "utf-8"
            print(tabulate(result, width=width).encode(encoding, "replace").decode(encoding))
    if not as_json:
        print("\n" + printable(f"wrote {out / 'comparison'}.csv, .json and .png"))


def _observer(text: str, problem: "Problem") -> "Audit":
    from detenv import checks, load
    from detenv.formats.description import ADVERSARY_KEYS

    if text == "informed":
        return "informed"
    if "=" not in text:
        raise ValueError(f"--audit takes informed, or settings like temperature=0.5; got {text!r}")
    # A comma that no key follows belongs to a list: prior=[0.2,0.3,0.5].
    settings = dict(map(key_value, re.split(r",(?=\s*[\w-]+\s*=)", text)))
    try:
        checks.keys("setting", settings, ADVERSARY_KEYS)
        return load(problem.model, **settings).adversary
    except ValueError as error:
        raise ValueError(f"--audit: {error}") from None


def _first_missing(path: Path) -> Path:
    """The outermost part of `path` that would have to be made."""
    return next((part for part in path.parents[::-1] if not os.path.lexists(part)), path)
