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
    from planners.evaluation.evaluate import Evaluation
    from planners.evaluation.trial import Trial

_CURVE_POINTS = 20
_LARGE_MAP = 1000  # states
# A score costs about episodes × steps × states. It may cost this much, or in a long run so much for
# each timestep of training.
_SCORE_ENTRIES, _CURVE_ENTRIES_PER_TIMESTEP, _FINAL_ENTRIES_PER_TIMESTEP = 15_000_000, 100, 500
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
        bool | None,
        Option(
            "--shaping/--no-shaping",
            help="Shape rewards by the nominal values, to find a far target. By default, only "
            "with local observations.",
            show_default=False,
        ),
    ] = None,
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
    from detenv.backend import clock
    from detenv.drawing.style import save_figure
    from planners.evaluation.evaluate import measure
    from planners.rl.plot import draw_learning_curve
    from planners.rl.saved import save_model
    from planners.rl.training import learn, new_model, training_length

    out, plot = _output_paths(out)
    problem = world.load()
    if observation is None:
        observation = "local" if _is_large_map(problem) else "dict"
    if shaping is None:
        shaping = observation == "local"  # Which shows the learner those values anyway.
    timesteps = training_length(problem, algo, timesteps)
    brief, trial = (
        _affordable_trial(problem, entries * timesteps, episodes, steps, seed)
        for entries in (_CURVE_ENTRIES_PER_TIMESTEP, _FINAL_ENTRIES_PER_TIMESTEP)
    )
    settings: dict[str, Any] = _hyperparameters(param or []) | {"observation": observation}
    untrained = partial(new_model, problem, algo, seed=seed, steps=steps, shaping=shaping)
    untrained(**settings)  # Only to check them: loading a rival may reseed torch.
    rivals, rivals_seconds = _score_rivals(against, problem, trial)
    model = untrained(**settings)
    score = partial(measure, model, problem, progress=True)

    from planners.rl.callbacks import LearningCurve  # Now that the rl extra is known to be there.

    curve = LearningCurve(partial(score, brief), every=timesteps // _CURVE_POINTS)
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
        final = score(trial)
    except KeyboardInterrupt:
        if not interrupted:
            print(f"{saved}, but no plot", file=sys.stderr)
        raise
    scoring_seconds = rivals_seconds + clock() - started - seconds
    points = curve.points | {model.num_timesteps: final}
    returns = {t: each.discounted_return for t, each in points.items()}
    levels = {spec: each.discounted_return for spec, each in rivals.items()}
    setting = f"{world.world}, weights ({problem.w_nominal:g}, {problem.w_detection:g})"
    save_figure(draw_learning_curve(setting, algo, returns, levels), plot)

    results = {algo: final} | rivals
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
                "discounted_return": {
                    name: vars(each.discounted_return) for name, each in results.items()
                },
                "evaluations": {name: each.summary() for name, each in results.items()},
                "curve": [
                    {"timesteps": t, **vars(returns[t]), "evaluation": each.summary()}
                    for t, each in points.items()
                ],
            }
        )
    else:
        print_table(
            f"{algo} on {setting}, after {model.num_timesteps:,} timesteps in {seconds:.0f} s",
            ("agent", "discounted return", "standard error"),
            [
                (name, f"{each.discounted_return.mean:.4f}", f"{each.discounted_return.stderr:.4f}")
                for name, each in results.items()
            ],
        )
        print(printable(f"wrote {out} and {plot}"))
    if interrupted:
        raise Exit(_INTERRUPTED)
    trial.warn_if_cut_off(problem, final.arrival_rate.mean)
    if problem.model.grid and problem.model.terminal and not (shaping or final.arrival_rate.mean):
        print("detenv: the model never reaches a target; --shaping may help", file=sys.stderr)


def _is_large_map(problem: "Problem") -> bool:
    return problem.model.grid is not None and problem.model.n_states > _LARGE_MAP


def _affordable_trial(
    problem: "Problem", entries: int, episodes: int | None, steps: int | None, seed: int
) -> "Trial":
    """Its episodes go by size and not by time, so that the scores repeat."""
    from planners.defaults import EPISODES_PER_POINT
    from planners.evaluation.trial import Trial

    checked = partial(Trial.checked, problem, episodes=episodes, steps=steps, seed=seed)
    affordable = max(entries, _SCORE_ENTRIES) // (checked().steps * problem.model.n_states)
    return checked(most_episodes=min(EPISODES_PER_POINT, affordable))


def _score_rivals(
    specs: list[str] | None, problem: "Problem", trial: "Trial"
) -> tuple[dict[str, "Evaluation"], float]:
    """The agents to plot against, and the seconds of scoring. All are checked before any runs."""
    from detenv.backend import clock
    from planners.catalog import Recipe, check_planner, fitting_planner
    from planners.evaluation.engine import Job, run

    specs = specs or (
        ["nominal"] if _is_large_map(problem) else ["nominal", fitting_planner(problem)]
    )
    agents = {spec: check_planner(spec, problem) for spec in specs}
    for agent in agents.values():
        if not isinstance(agent, Recipe):
            trial.policy_of(agent, problem)
    started = clock()
    runs = {
        spec: run(problem, Job(agent, trial.seed, trial), progress=True)
        for spec, agent in agents.items()
    }
    preparing = sum(each.seconds_to_prepare or 0 for each in runs.values())
    return {spec: each.evaluation for spec, each in runs.items()}, clock() - started - preparing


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
