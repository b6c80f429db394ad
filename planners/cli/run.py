"""`detenv run`: evaluate one agent."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from planners.cli.options import AGENT_HELP, Episodes, Json, Seed, Steps, World, takes_world
from planners.cli.output import print_json, print_table, printable
from planners.cli.paths import check_writable


@takes_world
def run(
    world: World,
    agent: Annotated[
        str | None, Option(help=f"{AGENT_HELP} By default, a planner that fits.")
    ] = None,
    horizon: Annotated[int | None, Option(help="Short for the setting horizon=N.")] = None,
    episodes: Episodes = None,
    steps: Steps = None,
    seed: Seed = 0,
    gif: Annotated[
        Path | None, Option(metavar="FILE", help="Save the first episode as an animation.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Save the solved planner as a .npz file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Evaluate one agent on a world."""
    from planners.agents.tabled import TabledPlanner
    from planners.catalog import fitting_planner, make_agent
    from planners.defaults import default_episodes
    from planners.evaluation.episodes import record_episodes, save_animation
    from planners.evaluation.evaluate import evaluate

    _check_flags(episodes, steps, seed, gif, save)
    problem = world.load()
    episodes = episodes or default_episodes(problem, steps)
    spec = agent or ("lookahead" if horizon is not None else fitting_planner(problem))
    if horizon is not None:
        spec += f"{',' if ':' in spec else ':'}horizon={horizon}"
    started = time.perf_counter()
    player = make_agent(spec, problem, seed=seed, progress=True)
    seconds = time.perf_counter() - started
    if save is not None:
        if not isinstance(player, TabledPlanner):
            raise ValueError("--save keeps only value-iteration and belief-graph planners")
        player.save(save)
    result = evaluate(player, problem, episodes=episodes, steps=steps, seed=seed, progress=True)

    if as_json:
        weights = {"w_nominal": problem.w_nominal, "w_detection": problem.w_detection}
        settings = {"world": world.world, "agent": spec, **weights}
        print_json(settings | result.summary() | {"seconds_to_prepare": seconds})
    else:
        left_out = () if problem.model.terminal else ("arrival_rate", "episode_length")
        print_table(
            f"{spec} on {world.world}, weights ({problem.w_nominal:g}, {problem.w_detection:g}), "
            f"{episodes} episode{'s' * (episodes > 1)} of up to {result.steps} steps",
            ("measure", "mean", "standard error"),
            [
                (
                    name.replace("_", " "),
                    f"{estimate.mean:.4f}",
                    f"{estimate.stderr:.4f}" if episodes > 1 else "-",
                )
                for name, estimate in result.estimates().items()
                if name not in left_out
            ],
        )
    if gif is not None:
        [first] = record_episodes(
            player, problem, episodes=1, steps=result.steps, seed=seed, progress=True
        )
        save_animation(first, gif, progress=True)
        if not as_json:
            print(f"Saved the first episode to {printable(str(gif))}")


def _check_flags(
    episodes: int | None, steps: int | None, seed: int, gif: Path | None, save: Path | None
) -> None:
    """Refuse now what would otherwise fail after the world has loaded and the agent is ready."""
    from detenv import checks
    from planners.agents.tabled import holds_planner

    for flag, count in [("--episodes", episodes), ("--steps", steps)]:
        if count is not None:
            checks.integer(flag, count, least=1)
    checks.integer("--seed", seed)
    for flag, path, suffix in [("--gif", gif, ".gif"), ("--save", save, ".npz")]:
        if path is not None:
            if path.suffix.lower() != suffix:
                raise ValueError(f"{flag} takes a file name that ends in {suffix}, got {path}")
            check_writable(flag, path)
    if save is not None and save.exists() and not holds_planner(save):
        raise ValueError(f"--save replaces only a saved planner, and {save} is not one")
