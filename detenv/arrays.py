"""Array types. Axes are named X (states), U (actions), Y (observations) and B (a batch)."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Csr: TypeAlias = Any
"""A `scipy.sparse.csr_array`; SciPy ships no types."""
