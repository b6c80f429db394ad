"""The compiled loops. Callers check their input and allocate; kernels only loop."""

import numpy as np

# glibc hands freed blocks back to the system, and faults them in again page by page, until it has
# once seen a larger one freed. That would triple the time of a deep search. No page is touched.
np.empty(2**24, np.uint8)
