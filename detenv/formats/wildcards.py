"""A table written by assignments with wildcards, in which the last one to cover an entry wins.

The assignments are stored, not carried out, so `* : * : * 0` costs one record and a table with
billions of entries is only ever read where it matters.
"""

import math
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from detenv.arrays import Bools, Floats, Ints
from detenv.checks import TooLargeError
from detenv.worlds.limits import within_limit

ANY = -1
"""The index that stands for every index."""


class WildcardTable:
    """An array of `shape` that is 0 until assigned. Points in it are [axes, N] arrays."""

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        if math.prod(shape) >= 2**63:
            raise TooLargeError(f"{name} has too many entries to index: its shape is {shape}")
        self.name, self.shape = name, shape
        self._patterns, self._values, self._lines = array("q"), array("d"), array("q")
        self.fill((), 0.0, 0)

    def fill(self, prefix: Sequence[int], value: float, line: int) -> None:
        """table[*prefix, ...] = value"""
        self._patterns.extend([*prefix, *[ANY] * (len(self.shape) - len(prefix))])
        self._values.append(value)
        self._lines.append(line)

    def assign(self, prefix: Sequence[int], rests: Ints, values: Floats, lines: Ints) -> None:
        """table[*prefix, *rests[:, k]] = values[k], as written on lines[k]"""
        within_limit(self.name, len(self._values) + len(values), "table entries")
        patterns = np.empty((len(values), len(self.shape)), np.int64)
        patterns[:, : len(prefix)], patterns[:, len(prefix) :] = prefix, rests.T
        self._patterns.frombytes(patterns.tobytes())
        self._values.frombytes(values.astype(np.float64).tobytes())
        self._lines.frombytes(lines.astype(np.int64).tobytes())

    def depends_on(self, axis: int) -> bool:
        """Whether any assignment names an index along `axis`."""
        return bool((self._pattern_array()[axis] != ANY).any())

    def values_at(self, points: Ints) -> Floats:
        return np.array(self._values)[self._winners(points)]

    def lines_at(self, points: Ints) -> Ints:
        """The line that set each point, or 0 if none did."""
        return np.array(self._lines)[self._winners(points)]

    def support(self) -> Ints:
        """The points that were ever set to something other than 0, in order."""
        nonzero = np.array(self._values) != 0
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        flat: list[Ints] = []
        total = 0
        for named, records, keys in self._groups():
            keys = _distinct(keys[nonzero[records]])
            wild = np.flatnonzero(~named)
            total += len(keys) * math.prod(self.shape[axis] for axis in wild)
            within_limit(self.name, total, "table entries")
            for axis in wild:
                keys = np.add.outer(keys, np.arange(self.shape[axis]) * strides[axis]).ravel()
            flat.append(keys)
        return np.array(np.unravel_index(_distinct(np.concatenate(flat)), self.shape), np.int32)

    def _winners(self, points: Ints) -> Ints:
        """The last assignment that covers each point."""
        winners = np.zeros(points.shape[1], np.int64)
        for named, records, keys in self._groups():
            wanted = self._keys(points, named)
            last = np.searchsorted(keys, wanted, side="right") - 1
            np.maximum(winners, np.where(keys[last] == wanted, records[last], 0), out=winners)
        return winners

    def _groups(self) -> Iterator[tuple[Bools, Ints, Ints]]:
        """For each set of named axes: it, its assignments and their keys, by key and then age."""
        patterns = self._pattern_array()
        kinds = np.packbits(patterns != ANY, axis=0)[0]
        for kind in np.unique(kinds):
            records = np.flatnonzero(kinds == kind)
            named = patterns[:, records[0]] != ANY
            keys = self._keys(patterns[:, records], named)
            order = np.argsort(keys, kind="stable")
            yield named, records[order], keys[order]

    def _keys(self, points: Ints, named: Bools) -> Ints:
        """Flat indices, taking 0 along the axes that are not `named`."""
        return np.asarray(np.ravel_multi_index(tuple(points * named[:, None]), self.shape))

    def _pattern_array(self) -> Ints:
        return np.array(self._patterns).reshape(-1, len(self.shape)).T


def _distinct(keys: Ints) -> Ints:
    """`np.unique`, which hashes, is many times slower on keys that come nearly sorted."""
    keys = np.sort(keys, kind="stable")
    return np.compress(np.diff(keys, prepend=-1) != 0, keys)
