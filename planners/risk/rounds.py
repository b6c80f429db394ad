"""Play a plan, survey what it meets, solve for the next; then let trials choose among them."""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.backend import Batch, Copies, Outcome, Streams, clock
from detenv.problem import Problem
from planners.defaults import default_steps
from planners.risk.plan import Plan
from planners.risk.survey import Survey
from planners.search.walk import OutOfTimeError
from planners.statistics import Estimate

_ROUND_SIZE = 4e6  # States × steps × episodes.
_LEAST_EPISODES, _MOST_EPISODES = 2, 64
_LEVEL_EPISODES, _LEVEL_MOVES = 24, 100_000  # Levels need many episodes, and solve 16 times slower.
_LEVELS_FROM = 1 / 3  # Of the rounds. The earlier ones find the route.
_FINALISTS = 4
_TRIAL_ROUNDS = 4  # A trial has as many episodes as so many rounds.
_HORIZONS = 7  # After this many times 1 / (1 - discount) steps, a thousandth of the weight is left.
_SURVEY_SHARE = 0.6  # Of the time.


def prepare(
    problem: Problem,
    rounds: float,
    seconds: float,
    horizon: int,
    seed: int,
    report: Callable[[float], None],
) -> tuple[Plan, Floats]:
    """The plan that did best, and the risk in each state. `rounds` or `seconds` may be infinite."""
    started, generator, model = clock(), np.random.default_rng(seed), problem.model
    steps = default_steps(problem) if model.grid is None else model.grid.distance
    episodes = int(np.clip(_ROUND_SIZE / model.n_states / steps, _LEAST_EPISODES, _MOST_EPISODES))
    levels = episodes >= _LEVEL_EPISODES and len(problem.tables.moves.values) <= _LEVEL_MOVES
    survey, trial_seed = Survey(problem, episodes, by_level=levels), generator.integers(2**63)

    plan = nominal = Plan.nominal(problem)
    earned: dict[Plan, float] = {}
    deadline = started + _SURVEY_SHARE * seconds
    with contextlib.suppress(OutOfTimeError):
        for count in itertools.count(1):
            earned[plan] = play(plan, episodes, generator, deadline, survey.watch).mean()
            if len(rivals := [each for each in earned if each is not nominal]) > _FINALISTS:
                del earned[min(rivals, key=earned.__getitem__)]
            done = max(count / (rounds + 1), (clock() - started) / (deadline - started))
            report(_SURVEY_SHARE * min(done, 1))
            if count > rounds:
                break
            by_level = levels and done > _LEVELS_FROM
            plan = Plan(problem, survey.solve(by_level=by_level, deadline=deadline))

    # The likeliest winners go first, in case time runs out.
    finalists = sorted(earned, key=earned.__getitem__, reverse=True) or [nominal]
    trials = itertools.count(1)

    def trial(plan: Plan) -> Floats:
        luck = np.random.default_rng(trial_seed)
        returns = play(plan, _TRIAL_ROUNDS * episodes, luck, started + seconds)
        report(_SURVEY_SHARE + (1 - _SURVEY_SHARE) * next(trials) / (len(finalists) + horizon - 1))
        return returns

    return _winner(finalists, horizon, trial), survey.risk


def _winner(finalists: list[Plan], horizon: int, trial: Callable[[Plan], Floats]) -> Plan:
    """The best table, with each deeper search on it that is clearly better on the same luck."""
    best = finalists[0]
    with contextlib.suppress(OutOfTimeError):
        kept = trial(best)
        for plan in finalists[1:]:
            if (returns := trial(plan)).mean() > kept.mean():
                best, kept = plan, returns
        for depth in range(2, horizon + 1):
            plan = Plan(best.problem, best.table, depth)
            if Estimate.of((returns := trial(plan)) - kept).interval[0] > 0:
                best, kept = plan, returns
    return best


def play(
    plan: Plan,
    episodes: int,
    generator: np.random.Generator,
    deadline: float = math.inf,
    watch: Callable[[Ints, Batch, Outcome | None], None] = lambda *_: None,
) -> Floats:
    """The discounted returns of some episodes. `watch` is called as `Survey.watch` is."""
    problem = plan.problem
    steps = min(default_steps(problem), math.ceil(_HORIZONS / (1 - problem.model.discount)))
    copies = Copies(problem, episodes, Streams.independent(generator, episodes))
    copies.reset()
    running = np.arange(episodes, dtype=np.uint32)
    returns, actions = np.zeros(episodes), np.zeros(episodes, np.int64)
    watch(running, copies.now, None)
    for t in range(steps):
        if clock() > deadline:
            raise OutOfTimeError
        actions[running] = plan.choose(copies.now, running, deadline)
        outcome = copies.step(actions, running)
        watch(running, copies.now, outcome)
        returns[running] += problem.model.discount**t * outcome.reward[running]
        running = running[~outcome.terminated[running]]
        if not len(running):
            break
    # An episode that is cut off is taken to go on as it went, or lingering would look cheap.
    returns[running] /= 1 - problem.model.discount**steps
    return returns


def sample_routes(plan: Plan, episodes: int) -> list[list[int]]:
    """The states of some episodes, the same each time."""
    routes: list[list[int]] = [[] for _ in range(episodes)]

    def watch(running: Ints, now: Batch, _: object) -> None:
        for i in running:
            routes[i].append(int(now.x[i]))

    play(plan, episodes, np.random.default_rng(0), watch=watch)
    return routes
