"""`detenv run`: evaluate one agent."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from planners.cli.options import (
    AGENT_HELP,
    Alarm,
    Deterministic,
    Episodes,
    Json,
    Observer,
    OnProhibited,
    Seed,
    Steps,
    World,
    observer,
    takes_world,
)
from planners.cli.output import print_json, print_table, printable
from planners.cli.paths import check_file, check_picture

if TYPE_CHECKING:
    from detenv import Problem

_ROUTES = 5
_SUFFIXES = {"--gif": ".gif", "--save": ".npz", "--episodes-csv": ".csv"}


@takes_world
def run(
    world: World,
    agent: Annotated[
        list[str] | None, Option(help=f"{AGENT_HELP} By default, a planner that fits.")
    ] = None,
    horizon: Annotated[int | None, Option(help="Short for the setting horizon=N.")] = None,
    episodes: Episodes = None,
    steps: Steps = None,
    seed: Seed = 0,
    audit: Observer = None,
    alarm: Alarm = None,
    deterministic: Deterministic = True,
    on_prohibited: OnProhibited = None,
    episodes_csv: Annotated[
        Path | None, Option(metavar="FILE", help="Save every step of every episode as a table.")
    ] = None,
    picture: Annotated[
        Path | None, Option(metavar="FILE", help="Draw a few routes beside the nominal one.")
    ] = None,
    gif: Annotated[
        Path | None, Option(metavar="FILE", help="Save the first episode as an animation.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Save the solved planner as a .npz file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Evaluate one agent on a world."""
    from detenv.backend import clock
    from planners.agents.saving import SavedPlanner
    from planners.catalog import Recipe, check_planner, fitting_planner, is_saved
    from planners.evaluation.episodes import record_episodes, save_animation
    from planners.evaluation.evaluate import HEADER, NOTE, extent, measure, rows_of
    from planners.evaluation.recording import record
    from planners.evaluation.trial import Trial

    files = {"--gif": gif, "--save": save, "--episodes-csv": episodes_csv}
    _check_flags(episodes, steps, seed, files)
    if picture is not None:
        check_picture(picture)
    *dropped, last = agent or [""]
    if dropped:
        warnings.warn(
            f"run plays only the last --agent, {last}, and not {' or '.join(dropped)}: to play "
            "several, use `detenv compare`",
            stacklevel=1,
        )
    problem = world.load()
    if picture is not None and problem.model.grid is None:
        raise ValueError("--picture draws routes on a map, and this world has none: try --gif")
    played: dict[str, Any] = {"steps": steps, "seed": seed, "deterministic": deterministic}
    played["on_prohibited"] = on_prohibited
    watcher = observer(audit, problem)
    trial = Trial.checked(problem, episodes=episodes, audit=watcher, alarm=alarm, **played)
    spec = last or ("lookahead" if horizon is not None else fitting_planner(problem))
    if horizon is not None:
        if is_saved(spec):
            raise ValueError(f"--horizon cannot change {spec}, which is saved as it was made")
        spec += f"{',' if '=' in spec else ':'}horizon={horizon}"

    _ = problem.tables, problem.model.nominal  # They are the problem's, and not the agent's time.
    started = clock()
    player = check_planner(spec, problem)
    kind = player.maker if isinstance(player, Recipe) else type(player)
    if save is not None and not (isinstance(kind, type) and issubclass(kind, SavedPlanner)):
        raise ValueError(f"--save keeps only planners that are solved in advance, and not {spec}")
    if isinstance(player, Recipe):
        player = player.make(problem, seed=seed, progress=True)
    seconds = clock() - started
    if save is not None:
        player.save(save)
    result = measure(player, problem, trial, progress=True)
    trial.warn_if_cut_off(problem, result.arrival_rate.mean)

    if as_json:
        weights = {"w_nominal": problem.w_nominal, "w_detection": problem.w_detection}
        settings = {"world": world.world, "agent": spec, **weights}
        print_json(settings | result.summary() | {"seconds_to_prepare": seconds})
    else:
        left_out = () if problem.model.terminal else ("arrival_rate", "episode_length")
        print_table(
            f"{spec} on {world.world}, weights ({problem.w_nominal:g}, {problem.w_detection:g}), "
            f"{extent(trial.episodes, trial.steps)}",
            HEADER,
            rows_of(result, left_out=left_out),
        )
        print(NOTE)

    def say_saved(what: str, path: Path) -> None:
        if not as_json:
            print(f"Saved {what} to {printable(str(path))}")

    if episodes_csv is not None:
        record(player, problem, episodes=trial.episodes, progress=True, **played).to_csv(
            episodes_csv
        )
        say_saved("the episodes", episodes_csv)
    if picture is not None:
        _draw_routes(player, spec, problem, min(trial.episodes, _ROUTES), played, picture)
        say_saved("the routes", picture)
    if gif is not None:
        [first] = record_episodes(player, problem, episodes=1, progress=True, **played)
        save_animation(first, gif, progress=True)
        say_saved("the first episode", gif)


def _draw_routes(
    player: Any, name: str, problem: "Problem", count: int, played: dict[str, Any], path: Path
) -> None:
    from detenv.drawing.chart import nominal_route, plot_map
    from detenv.drawing.style import save_figure
    from planners.evaluation.episodes import record_episodes

    routes = [each.states for each in record_episodes(player, problem, episodes=count, **played)]
    label = "played" if name == "nominal" else name
    save_figure(plot_map(problem, routes={"nominal": nominal_route(problem), label: routes}), path)


def _check_flags(
    episodes: int | None, steps: int | None, seed: int, files: dict[str, Path | None]
) -> None:
    """Refuse now what would otherwise fail after the world has loaded and the agent is ready."""
    from detenv import checks
    from planners.agents.saving import holds_planner

    for flag, count in [("--episodes", episodes), ("--steps", steps)]:
        if count is not None:
            checks.integer(flag, count, least=1)
    checks.integer("--seed", seed)
    for flag, path in files.items():
        if path is not None:
            check_file(flag, path, _SUFFIXES[flag])
    save = files["--save"]
    if save is not None and save.exists() and not holds_planner(save):
        raise ValueError(f"--save replaces only a saved planner, and {save} is not one")
