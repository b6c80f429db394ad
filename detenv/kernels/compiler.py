"""How kernels are compiled.

Python calls an `@entry`, whose annotations are its signature, and that inlines the `@kernel`s that
it calls. A call does not look at its arguments' types, which would take ten times as long as an
env step, unless DETENV_CHECK_KERNELS=1 is set, as it is in the tests.
"""

import contextlib
import gc
import inspect
import os
import sys
import threading
import time
import types
import zlib
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from detenv.kernels.types import check_type, signature_of
from detenv.kernels.unoptimised import Unoptimised

F = TypeVar("F", bound=Callable[..., Any])

# Kernels start no threads, so forking is safe. The fast-math flags allow fused multiply-adds and
# vector maxima, but neither reordered sums nor lost infinities.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}
if hasattr(cpu_target.options, "_nrt"):
    # They allocate nothing, and numba's reference counts would cost more than the small loops do.
    _OPTIONS["_nrt"] = False

_lock = threading.Lock()
_compiling_seconds = 0.0


def kernel(function: F) -> F:
    """A function that only other kernels call, and inline. Numba types it by what they pass."""
    return _inner(function, inline=True)


def subroutine(function: F) -> F:
    """A `kernel` that is too long to be compiled again at each place that calls it."""
    return _inner(function, inline=False)


def entry(function: F) -> F:
    """A function, or a `kernel`, for Python to call. It is compiled on first use, and cached."""
    function, compiled = inspect.unwrap(function), None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = _compile(function)
        return compiled(*arguments)

    return cast(F, call)


def compiling_seconds() -> float:
    """How long this process has spent compiling kernels, or loading them from the cache."""
    return _compiling_seconds


def clock() -> float:
    """Seconds that stand still during compilation: the clock of every budget and reported time."""
    return time.perf_counter() - _compiling_seconds


def _inner(function: F, *, inline: bool) -> F:
    if numba.config.DISABLE_JIT:
        return function

    @wraps(function)
    def from_python(*arguments: Any) -> Any:
        raise TypeError(f"only a kernel can call {function.__name__}: wrap it in entry()")

    # Only numba may see the dispatcher: with no wrapper, a call from Python would crash.
    options = {"forceinline": inline, "no_cpython_wrapper": True, "pipeline_class": Unoptimised}
    dispatcher = numba.njit(**options, **_OPTIONS)(function)
    vars(from_python).update(dispatcher=dispatcher, _numba_type_=numba.typeof(dispatcher))
    return cast(F, from_python)


def _compile(function: Any) -> Callable[..., Any]:
    global _compiling_seconds
    signature = signature_of(function)
    if numba.config.DISABLE_JIT:
        return _checked(np.errstate(all="ignore")(function), function, signature)
    with _lock, event.install_listener("numba:compile", _Notice()), _without_collection():
        began = time.perf_counter()
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(_renamed(function))
        with contextlib.suppress(RuntimeError):  # No folder is writable: compile each time.
            dispatcher.enable_caching()
        compiled: Callable[..., Any] = dispatcher.compile(signature)
        _compiling_seconds += time.perf_counter() - began
    is_checked = os.environ.get("DETENV_CHECK_KERNELS") == "1"
    return _checked(compiled, function, signature) if is_checked else compiled


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes millions of objects, and Python's garbage collector would keep visiting them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _renamed(function: Any) -> Any:
    """A copy whose name, and so whose cache file, stands for all that goes into its code.

    Numba looks at the function's own file only, and not at whether bounds are checked.
    """
    folders = {Path(__file__).parent, Path(function.__code__.co_filename).parent}
    copy = types.FunctionType(function.__code__, function.__globals__)
    stamp = sum(map(_checksum, folders)) + bool(numba.config.BOUNDSCHECK)
    copy.__qualname__ = f"{function.__qualname__}_{stamp:x}"
    return copy


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def _checked(
    run: Callable[..., Any], function: Any, signature: tuple[Any, ...]
) -> Callable[..., Any]:
    names = [f"{function.__name__}'s {name}" for name in inspect.signature(function).parameters]
    seen: list[Any] = [None] * len(names)

    def call(*arguments: Any) -> Any:
        for i, (argument, declared) in enumerate(zip(arguments, signature, strict=True)):
            if argument is not seen[i]:
                check_type(names[i], argument, declared)
                seen[i] = argument
        return run(*arguments)

    return call


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the first wait, on a terminal."""

    given = False

    def on_start(self, _: object) -> None:
        if not _Notice.given and sys.stderr is not None and sys.stderr.isatty():
            print("detenv: compiling its kernels, once for this installation", file=sys.stderr)
        _Notice.given = True

    def on_end(self, _: object) -> None:
        pass
