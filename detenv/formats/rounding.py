"""How far from 1 a distribution may sum when an exporter has rounded each of its entries."""

import numpy as np

from detenv.arrays import Floats
from detenv.kernels.filter import ROUNDING

_MOST = 0.01
_USUAL_DECIMALS = 6  # What %f writes.


def sums_to_one(entries: Floats, width: int) -> bool:
    """Whether rounding explains the sum of a row of `width`, of which `entries` are not 0."""
    excess = float(entries.sum()) - 1
    decimals = next((d for d in range(10) if (np.round(entries, d) == entries).all()), 10)
    if decimals < 4:  # These are exact figures, or else too coarse to trust.
        return abs(excess) <= ROUNDING
    slack = len(entries) * 10.0**-decimals / 2
    if excess < 0:  # Small entries may have been rounded to 0.
        slack += (width - len(entries)) * 10.0 ** -max(decimals, _USUAL_DECIMALS) / 2
    return abs(excess) <= max(ROUNDING, min(slack, _MOST))
