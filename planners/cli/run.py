"""`detenv run`: evaluate one agent."""

import time
from typing import Annotated

from typer import Option

from planners.cli.options import AGENT_HELP, Episodes, Json, Seed, Steps, World, takes_world
from planners.cli.output import print_json, print_table


@takes_world
def run(
    world: World,
    agent: Annotated[
        str | None, Option(help=f"{AGENT_HELP} By default, a planner that fits.")
    ] = None,
    horizon: Annotated[int | None, Option(help="Short for the setting horizon=N.")] = None,
    episodes: Episodes = 1000,
    steps: Steps = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Evaluate one agent on a world."""
    from planners.agents.catalog import fitting_planner, make_agent
    from planners.evaluation.evaluate import evaluate

    problem = world.load()
    spec = agent or ("lookahead" if horizon is not None else fitting_planner(problem))
    if horizon is not None:
        spec += f"{',' if ':' in spec else ':'}horizon={horizon}"
    started = time.perf_counter()
    player = make_agent(spec, problem, seed=seed, progress=True)
    seconds = time.perf_counter() - started
    result = evaluate(player, problem, episodes=episodes, steps=steps, seed=seed, progress=True)

    if as_json:
        weights = {"w_nominal": problem.w_nominal, "w_detection": problem.w_detection}
        settings = {"world": world.world, "agent": spec, **weights}
        print_json(settings | result.summary() | {"seconds_to_prepare": seconds})
        return
    print_table(
        f"{spec} on {world.world}, weights ({problem.w_nominal:g}, {problem.w_detection:g}), "
        f"{episodes} episodes of up to {result.steps} steps",
        ("measure", "mean", "standard error"),
        [
            (name.replace("_", " "), f"{estimate.mean:.4f}", f"{estimate.stderr:.4f}")
            for name, estimate in result.estimates().items()
        ],
    )
