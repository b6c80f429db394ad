"""How far from the optimum a simulated agent can be.

Its expected return is J = E[return of the first T steps] + E[the rest]. The rest is 0 for an
episode that has ended, and at least `worst_tail` for any other, so

    optimum - J <= upper - E[return of the first T steps] - (1 - arrival rate) * worst_tail

`upper` is certified, but the two means are simulated: the result is only statistical.
"""

from detenv.problem import Problem
from planners.statistics import Estimate

CONFIDENCE = 0.975
"""That of one end of a 95% interval."""


def distance_from_optimum(
    problem: Problem, upper: float, discounted_return: Estimate, arrival_rate: Estimate, steps: int
) -> float:
    """The bound above, with each mean at the worse end of its interval. NaN for one episode."""
    tail = worst_tail(problem, steps)
    mean = discounted_return.mean + (1 - arrival_rate.mean) * tail
    # Adding the margins covers any correlation between the two means.
    arrival_margin = Estimate(**vars(arrival_rate)).margin  # As a mean, like the return.
    distance = upper - mean + discounted_return.margin + abs(tail) * arrival_margin
    return 0.0 if distance < 0 else distance


def worst_tail(problem: Problem, steps: int) -> float:
    """The least that any agent can earn from step `steps` on, discounted to the start."""
    model = problem.model
    worst = problem.w_nominal * float(model.rewards.min()) - max(problem.w_detection, 0.0)
    if not problem.tables.unsurprisable:
        worst -= problem.surprise_cost
    # A terminal state's reward of 0 is among the model's, so ending early is covered.
    return model.discount**steps * worst / (1 - model.discount)
