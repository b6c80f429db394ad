"""How every kernel is compiled."""

import contextlib
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they go without numba's runtime, whose reference counts would cost
# more than the small loops do. They start no threads, so forking is safe. The fast-math flags
# allow fused multiply-adds and vector maxima, but neither reordered sums nor lost infinities.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and inline into any kernel that calls it."""
    # Numba checks a cached function against its own file only, so it would miss an edit to a
    # function inlined from another. The cache's file name comes from __qualname__.
    folders = {Path(__file__).parent, Path(function.__code__.co_filename).parent}
    function.__qualname__ += f"_{sum(map(_checksum, folders)):x}"
    dispatcher = numba.njit(forceinline=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable: compile each time.
        dispatcher.enable_caching()
    return cast(F, dispatcher)


def pinned(function: F) -> F:
    """Call a kernel from Python without numba's look-up of the argument types.

    On nested tuples the look-up takes ten times as long as a whole env step. The first call fixes
    the types, so later ones must pass the same dtypes, and arrays in C order.
    """
    dispatcher, entry_point = cast(Any, function), None

    def call(*arguments: Any) -> Any:
        nonlocal entry_point
        if entry_point is None:
            entry_point = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry_point(*arguments)

    return cast(F, call)


def view(function: F) -> F:
    """A helper that returns a slice. Kernels may not, so it is pasted into its callers."""
    return cast(F, numba.njit(inline="always")(function))


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))
