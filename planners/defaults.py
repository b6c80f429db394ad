"""How many episodes to play, and how long. Both go by size and not by time, so a run repeats."""

from detenv import checks
from detenv.envs.registry import EPISODE_STEPS
from detenv.problem import Problem

EPISODES_PER_POINT = 500  # Of a learning curve or a sweep, which evaluate many times.
_MOST_CONTINUING_STEPS = 2000
_PLANNED_ENTRIES = 2 * 10**8  # States × decisions that a planner gets through in under a minute.
_EPISODE_COUNTS = (1000, 500, 200, 100, 50, 20, 10, 5, 2)
_SUPPORT_SHARE = 0.1  # Of the states, those that an informed observer typically holds possible.


def default_steps(problem: Problem) -> int:
    """200, or more where a target is far off or the discount leaves much to later steps."""
    model = problem.model
    steps = round(4 / (1 - model.discount))
    if model.grid is None:
        return max(EPISODE_STEPS, min(steps, _MOST_CONTINUING_STEPS))
    distance = model.grid.distance
    return max(EPISODE_STEPS, 4 * distance, min(steps, 8 * distance))


def default_episodes(
    problem: Problem, steps: int | None = None, *, most: int = 1000, informed: bool = False
) -> int:
    """`most`, or fewer on a large world, and fewer still under an `informed` audit."""
    model = problem.model
    steps = default_steps(problem) if steps is None else checks.integer("steps", steps, least=1)
    decisions: float = steps if model.grid is None else min(steps, model.grid.distance)
    if informed:
        decisions *= max(1, _SUPPORT_SHARE * model.n_states)
    affordable = min(most, _PLANNED_ENTRIES / (model.n_states * decisions))
    return next((count for count in _EPISODE_COUNTS if count <= affordable), _EPISODE_COUNTS[-1])
