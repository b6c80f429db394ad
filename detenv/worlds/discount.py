"""A discount that keeps a far target worth the walk."""

import warnings

import numpy as np

from detenv.advice import Advice, Keyword
from detenv.arrays import Ints
from detenv.model import Model

_FAINT = 1e-4
"""A target discounted below this is lost among detection costs, and soon among ties."""
_HIGHEST = 1 - 1e-9


def fitting_discount(effort: float) -> float:
    """For a trip that costs as much as `effort` of the cheapest steps: never going costs double."""
    return min(max(0.95, 1 - 1 / (2 * effort)), _HIGHEST)


def warn_if_target_is_hidden(model: Model) -> None:
    """Warn if the discount leaves the ego of a grid world no reason to set out."""
    if (grid := model.grid) is None:
        return
    if (worth := model.discount**grid.distance) < _FAINT:
        cause = f"{grid.distance} steps away, it is discounted to {worth:.0e}"
        _warn(model.discount, cause, fitting_discount(grid.effort()))
    elif grid.costs is not None:
        warn_if_nominal_lingers(model, grid.successors(), grid.effort())


def warn_if_nominal_lingers(model: Model, successors: Ints, effort: float) -> None:
    """Warn if the nominal agent heads for no target. `successors[u, x]` is where u aims from x."""
    ahead = successors[model.nominal.policy, np.arange(model.n_states)]
    ahead[list(model.terminal)] = model.terminal
    for _ in range(model.n_states.bit_length()):
        ahead = ahead[ahead]
    if not np.isin(ahead[model.start > 0], model.terminal).all():
        better = max(fitting_discount(effort), 1 - (1 - model.discount) / 10)
        _warn(model.discount, "the way there costs more than cheap steps for ever", better)


def _warn(discount: float, cause: str, better: float) -> None:
    advice = Advice(
        f"discount={discount:.12g} hides the target: {cause}, so the agent may never get "
        "there. Try ",
        Keyword("discount", f"{better:.{6 if better < 0.99999 else 12}g}"),
    )
    warnings.warn(advice, stacklevel=4)
