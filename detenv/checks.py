"""Checks of single arguments. Each returns the clean value or raises a `ValueError`."""

import difflib
import math
import numbers
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from detenv.arrays import Floats

T = TypeVar("T")


class TooLargeError(ValueError):
    """The work asked for would not fit in memory or finish in reasonable time."""


class KeywordError(ValueError, TypeError):
    """An unknown keyword. Libraries that probe an env for one expect Python's own error."""


def number(name: str, value: Any, *, least: float = -math.inf) -> float:
    """A finite float of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite float above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def integer(name: str, value: Any, *, least: int = 0, below: int | None = None) -> int:
    """An int from `least` up to, but not including, `below`."""
    try:
        whole = operator.index(value)
    except TypeError:
        whole = None
    if whole is None or value is True or value is False:
        raise ValueError(f"{name} must be an integer, got {value!r}")
    if whole < least or (below is not None and whole >= below):
        allowed = f"at least {least}" if below is None else f"in {least}..{below - 1}"
        raise ValueError(f"{name} must be {allowed}, got {whole}")
    return whole


def indices(name: str, values: Any, below: int) -> np.ndarray[Any, np.dtype[np.int64]]:
    """A one-dimensional array of integers in 0..below-1."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a row of integers, got {array.dtype} of shape {array.shape}"
        )
    if array.size and (array.min() < 0 or array.max() >= below):
        wrong = np.argmax((array < 0) | (array >= below))
        integer(f"{name}[{wrong}]", array[wrong], below=below)
    return array.astype(np.int64)


def floats(name: str, values: Any) -> Floats:
    """A float64 array, which may share memory with `values`."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers with rows of equal length") from None


def not_overridden(value: object, base: type, *methods: str) -> None:
    """Refuse a subclass's own method where compiled code stands in for it."""
    for method in methods:
        if getattr(type(value), method) is not getattr(base, method):
            raise ValueError(
                f"{type(value).__name__} overrides {base.__name__}.{method}, which the envs and "
                "the planners would never call: they run compiled code in its place"
            )


def instance(name: str, value: Any, kind: type[T]) -> T:
    """An instance of one of this package's classes."""
    if not isinstance(value, kind):
        held = getattr(getattr(value, "unwrapped", None), name, None)
        hint = f": pass env.unwrapped.{name}" if isinstance(held, kind) else ""
        raise ValueError(
            f"{name} must be a detenv.{kind.__name__}, got {type(value).__name__}{hint}"
        )
    return value


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """One of the `known` strings; the error suggests the nearest."""
    if isinstance(value, str) and value in known:
        return value
    raise ValueError(f"unknown {name} {_among(value, known)}")


def keywords(given: Iterable[str], known: Collection[str], subject: str = "") -> None:
    """Refuse any keyword argument that is not `known`, as in "for a grid world: ..."."""
    for key in given:
        if key not in known:
            cause = f"unexpected keyword argument {_among(key, known)}"
            raise KeywordError(f"for {subject}: {cause}" if subject else cause)


def _among(value: Any, known: Collection[str]) -> str:
    folded = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(value).lower(), folded, n=1, cutoff=0.7)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    return f"{value!r}{hint}; choose from {', '.join(known)}"


def keys(name: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse any key that is not `known`."""
    for key in given:
        choice(name, key, known)


def names(name: str, given: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    """`count` distinct strings, or None."""
    if given is None:
        return None
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"{name} must be a list of strings, got {given!r}")
    seen: dict[str, None] = {}
    for item in given:
        if not isinstance(item, str):
            raise ValueError(f"{name} must be strings, got {item!r}")
        if item in seen:
            raise ValueError(f"{name} holds {item!r} twice")
        seen[str(item)] = None
    if len(seen) != count:
        raise ValueError(f"{name} has {len(seen)} names where {count} are needed")
    return tuple(seen)
