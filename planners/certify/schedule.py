"""Spend a time budget on passes that each start afresh, so that most of it goes to the last."""

import math
from collections.abc import Iterator

from detenv.backend import clock

_GROWTH = 4.0  # In time, from pass to pass.
_CAUTION = 0.85  # A pass that overruns is wasted.
_MEASURABLE_SECONDS = 0.02
_LEAST_EXPONENT = 0.6


def thresholds(first: float, least: float, deadline: float) -> Iterator[float]:
    """A falling threshold for each pass, until one more would end after `deadline`.

    A pass takes time ∝ 1 / threshold^exponent, and the latest passes tell the exponent.
    """
    threshold, exponent, measured = first, 1.0, []
    while threshold > least:
        began = clock()
        yield threshold
        now = clock()
        took = now - began
        if took > _MEASURABLE_SECONDS:
            measured.append((threshold, took))
        if len(measured) > 2:
            earlier_threshold, earlier_took = measured[-3]
            fitted = math.log(took / earlier_took, earlier_threshold / threshold)
            exponent = min(1.0, max(_LEAST_EXPONENT, fitted))
        affordable = _CAUTION * (deadline - now) / took
        if affordable < 1.2:
            return
        is_last = affordable < _GROWTH * (1 + _GROWTH)
        threshold /= (affordable if is_last else _GROWTH) ** (1 / exponent)
