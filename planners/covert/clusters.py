"""Weighted k-means on beliefs, by the Hellinger distance, in which small probabilities count."""

from typing import Any

import numpy as np
from scipy import sparse

from detenv.arrays import Floats, Ints

_SEEDINGS, _ITERATIONS = 3, 2
_BLOCK_ENTRIES = 2**18
_SAME = 1e-9  # Squared distances below this are rounding.


def nearest(beliefs: Floats, centres: Floats) -> Ints:
    """The row of `centres`, [N, X], that is nearest to each row of `beliefs`, [B, X]."""
    return _nearest_roots(_roots(beliefs), _roots(centres))


def cluster(beliefs: Floats, weights: Floats, most: int, random: np.random.Generator) -> Floats:
    """At most `most` centres, [N, X]. They are seeded as in k-means++, but many at a time."""
    roots, chosen, urgency = _roots(beliefs), np.empty(0, np.int64), weights**0.7
    for left in range(_SEEDINGS, 0, -1):
        wanted = min(-((len(chosen) - most) // left), int(np.count_nonzero(urgency)))
        drawn = np.argsort(-urgency / random.exponential(size=len(roots)))[:wanted]
        chosen = np.append(chosen, drawn)
        owners = _nearest_roots(roots, roots[chosen])
        distances = np.square(roots - roots[chosen[owners]]).sum(axis=1)
        urgency = weights * distances * (distances > _SAME)
    centres = _means(beliefs, weights, owners)
    for _ in range(_ITERATIONS - 1):
        centres = _means(beliefs, weights, _nearest_roots(roots, _roots(centres)))
    return centres


def _means(beliefs: Floats, weights: Floats, owners: Ints) -> Floats:
    used = np.unique(owners, return_inverse=True)[1]
    sums: Floats = sparse.csr_array((weights, (used, np.arange(len(used))))) @ beliefs
    sums /= sums.sum(axis=1, keepdims=True)
    return sums


def _roots(beliefs: Floats) -> Any:
    """Unit vectors, in float32 for speed, with no entry so small that products are subnormal."""
    return np.sqrt(np.maximum(beliefs, 1e-30), dtype=np.float32)


def _nearest_roots(roots: Any, centres: Any) -> Ints:
    size = max(64, _BLOCK_ENTRIES // len(centres))
    blocks = (roots[first : first + size] @ centres.T for first in range(0, len(roots), size))
    return np.concatenate([block.argmax(axis=1) for block in blocks])
