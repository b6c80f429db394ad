"""`detenv train`: train a baseline, save it and plot how it learnt."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from planners.cli.options import Json, Seed, Steps, World, key_value, takes_world
from planners.cli.output import print_json, print_table, printable
from planners.cli.paths import check_writable

if TYPE_CHECKING:
    from detenv import Problem

_CURVE_POINTS = 20
_LARGE_MAP = 1000  # states
# A score costs about episodes × steps × states. It may cost this much, or more in a long run.
_SCORE_ENTRIES, _SCORE_ENTRIES_PER_TIMESTEP = 15_000_000, 100
_INTERRUPTED = 130


@takes_world
def train(
    world: World,
    out: Annotated[
        Path,
        Option(metavar="FILE", help="Where to save the model: NAME.zip, beside NAME-curve.png."),
    ],
    algo: Annotated[str, Option(help="ppo, maskable-ppo, a2c or dqn.")] = "ppo",
    timesteps: Annotated[
        int | None, Option(help="How long to train. By default, as tuned for the world's size.")
    ] = None,
    shaping: Annotated[
        bool, Option("--shaping", help="Shape rewards by the nominal values, to find a far target.")
    ] = False,
    observation: Annotated[
        str | None,
        Option(help="dict, flat or local. By default, local on a map of over 1,000 states."),
    ] = None,
    param: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="A keyword of the algorithm, or num_envs: ent_coef=0.02."),
    ] = None,
    against: Annotated[
        list[str] | None,
        Option(
            metavar="AGENT",
            help="An agent to plot the curve against, spelt as for run. Repeat it for more. "
            "By default, nominal and, up to 1,000 states, a planner that fits.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, Option(help="How many episodes for each score: 500, or fewer on a large world.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Train a Stable-Baselines3 model on a world. Ctrl-C keeps what it has learnt."""
    from detenv import checks
    from detenv.backend import clock
    from detenv.drawing.style import save_figure
    from planners.evaluation.evaluate import evaluate
    from planners.rl.plot import draw_learning_curve
    from planners.rl.saved import save_model
    from planners.rl.training import learn, new_model, training_length

    out, plot = _output_paths(out)
    problem = world.load()
    if observation is None:
        observation = "local" if _is_large_map(problem) else "dict"
    timesteps = training_length(problem, algo, timesteps, observation)
    if episodes is None:
        episodes = _affordable_episodes(problem, steps, timesteps)
    checks.integer("episodes", episodes, least=1)
    settings = _hyperparameters(param or []) | {"observation": observation}
    untrained = partial(new_model, problem, algo, seed=seed, steps=steps, shaping=shaping)
    untrained(**settings)  # Only to check them: loading a rival may reseed torch.
    rivals = _rivals(against, problem, seed)
    model = untrained(**settings)

    score = partial(
        evaluate, problem=problem, episodes=episodes, steps=steps, seed=seed, progress=True
    )

    from planners.rl.callbacks import LearningCurve  # Now that the rl extra is known to be there.

    curve = LearningCurve(lambda: score(model).discounted_return, every=timesteps // _CURVE_POINTS)
    started, interrupted = clock(), False
    try:
        learn(model, timesteps, progress=True, callback=curve)
    except KeyboardInterrupt:
        if not model._n_updates:  # An untrained model should not replace an earlier one.
            raise
        interrupted = True
    seconds = clock() - started - curve.seconds
    save_model(model, out)
    saved = printable(f"detenv: interrupted: saved {out} after {model.num_timesteps:,} timesteps")
    if interrupted:
        print(f"{saved}; Ctrl-C again skips the plot", file=sys.stderr)

    try:
        final = score(model)
        levels = {spec: score(rival).discounted_return for spec, rival in rivals.items()}
    except KeyboardInterrupt:
        if not interrupted:
            print(f"{saved}, but no plot", file=sys.stderr)
        raise
    scoring_seconds = clock() - started - seconds
    points = curve.points | {model.num_timesteps: final.discounted_return}
    setting = f"{world.world}, weights ({problem.w_nominal:g}, {problem.w_detection:g})"
    save_figure(draw_learning_curve(setting, algo, points, levels), plot)

    scores = {algo: final.discounted_return} | levels
    if as_json:
        print_json(
            {
                "world": world.world,
                "algo": algo,
                "seed": seed,
                "shaping": shaping,
                "observation": observation,
                "timesteps": model.num_timesteps,
                "interrupted": interrupted,
                "seconds": seconds,
                "scoring_seconds": scoring_seconds,
                "model": str(out),
                "plot": str(plot),
                "discounted_return": {name: vars(value) for name, value in scores.items()},
                "curve": [{"timesteps": t, **vars(value)} for t, value in points.items()],
            }
        )
    else:
        print_table(
            f"{algo} on {setting}, after {model.num_timesteps:,} timesteps in {seconds:.0f} s",
            ("agent", "discounted return", "standard error"),
            [(name, f"{value.mean:.4f}", f"{value.stderr:.4f}") for name, value in scores.items()],
        )
        print(printable(f"wrote {out} and {plot}"))
    if interrupted:
        raise Exit(_INTERRUPTED)
    if problem.model.grid and problem.model.terminal and not (shaping or final.arrival_rate.mean):
        print("detenv: the model never reaches a target; --shaping may help", file=sys.stderr)


def _is_large_map(problem: "Problem") -> bool:
    return problem.model.grid is not None and problem.model.n_states > _LARGE_MAP


def _affordable_episodes(problem: "Problem", steps: int | None, timesteps: int) -> int:
    """By size and not by time, so that the scores repeat."""
    from planners.defaults import EPISODES_PER_POINT, default_episodes, default_steps

    usual = default_episodes(problem, steps, most=EPISODES_PER_POINT)
    entries = max(_SCORE_ENTRIES, _SCORE_ENTRIES_PER_TIMESTEP * timesteps)
    affordable = entries // ((steps or default_steps(problem)) * problem.model.n_states)
    return default_episodes(problem, steps, most=min(usual, affordable))


def _rivals(specs: list[str] | None, problem: "Problem", seed: int) -> dict[str, Any]:
    """The agents to plot against. All are checked before any is solved."""
    from planners.catalog import check_planner, fitting_planner, is_saved, make_agent
    from planners.evaluation.policies import as_policy

    specs = specs or (
        ["nominal"] if _is_large_map(problem) else ["nominal", fitting_planner(problem)]
    )
    loaded = {}
    for spec in specs:
        if is_saved(spec):
            loaded[spec] = make_agent(spec, problem)
            as_policy(loaded[spec], problem)
        else:
            check_planner(spec, problem)
    return {
        spec: loaded.get(spec) or make_agent(spec, problem, seed=seed, progress=True)
        for spec in specs
    }


def _output_paths(out: Path) -> tuple[Path, Path]:
    """The model's file and the plot's, both known to be writable."""
    if out.is_dir():
        raise ValueError(f"--out {out} is a folder: name a file, such as {out / 'model.zip'}")
    if out.suffix.lower() != ".zip":
        out = out.with_name(f"{out.name}.zip")
    plot = out.with_name(f"{out.stem}-curve.png")
    check_writable("--out", out)
    check_writable("--out", plot)
    return out, plot


def _hyperparameters(listed: list[str]) -> dict[str, Any]:
    given = dict(map(key_value, listed))
    for key in given.keys() & {"algo", "observation", "seed", "shaping", "steps", "timesteps"}:
        raise ValueError(f"{key} has a flag of its own: use --{key}")
    return given
