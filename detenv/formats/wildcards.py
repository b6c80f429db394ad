"""A table written by assignments with wildcards, in which the last one to cover an entry wins.

The assignments are logged, not carried out, so `* : * : * 0` costs one record and a table with
billions of entries is only ever read where it matters. A long log lies in a temporary file, and is
replayed a block at a time, so that memory follows the entries asked for.
"""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detenv.arrays import Floats, Ints
from detenv.checks import TooLargeError
from detenv.worlds.limits import within_limit

ANY = -1
"""The index that stands for every index."""

BATCH = 2**19
"""How many records, or entries, are worked on at once."""

# `named` has a bit for each axis that is not ANY, and `key` is the flat index with 0 for ANY.
_RECORD = np.dtype([("named", "u1"), ("key", "i8"), ("value", "f8"), ("line", "u4")])
_pack_record = struct.Struct("=BqdI").pack


class WildcardTable:
    """An array of `shape` that is 0 until assigned. Entries are read by flat index. Close it."""

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        if math.prod(shape) >= 2**63:
            raise TooLargeError(f"{name} has too many entries to index: its shape is {shape}")
        self.name, self.shape = name, shape
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._kinds: set[int] = set()
        self._log = SpooledTemporaryFile(BATCH * _RECORD.itemsize)  # noqa: SIM115
        self._in_blocks = 0

    def close(self) -> None:
        self._log.close()

    def fill(self, prefix: Sequence[int], value: float, line: int) -> None:
        """table[*prefix, ...] = value"""
        named, key = self._locate(prefix)
        self._kinds.add(named)
        self._log.write(_pack_record(named, key, value, line))

    def fill_each(self, indices: Ints, values: Floats, lines: Ints) -> None:
        """table[*indices[:, k]] = values[k], as written on lines[k]"""
        named, keys = self._locate(indices)
        self._kinds.update(np.flatnonzero(np.bincount(named)).tolist())
        self._append(named, keys, values, lines)

    def fill_block(self, prefix: Sequence[int], at: Ints, values: Floats, lines: Ints) -> None:
        """table[*prefix].flat[at[k]] = values[k], as written on lines[k]"""
        self._in_blocks = within_limit(self.name, self._in_blocks + len(at), "table entries")
        named, key = self._locate([*prefix, *[0] * (len(self.shape) - len(prefix))])
        if len(at):
            self._kinds.add(named)
            self._append(named, key + at, values, lines)

    def depends_on(self, axis: int) -> bool:
        """Whether any assignment names an index along `axis`."""
        return any(named >> axis & 1 for named in self._kinds)

    def values_at(self, entries: Ints) -> Floats:
        batches = np.split(entries, range(BATCH, len(entries), BATCH))
        return np.concatenate([self._winning("value", batch) for batch in batches])

    def lines_at(self, entries: Ints) -> Ints:
        """The line that set each entry, or 0 if none did."""
        return self._winning("line", entries)

    def support(self) -> Ints:
        """The entries that were ever set to something other than 0, in order."""
        entries: list[Ints] = [np.empty(0, np.int64)]
        total = 0
        for named in self._kinds:
            blocks = (block["key"][block["value"] != 0] for _, block in self._replay(named))
            keys = _distinct(np.concatenate(list(blocks)))
            wild = self._wild_axes(named)
            total += len(keys) * math.prod(size for size, _ in wild)
            within_limit(self.name, total, "table entries")
            for size, stride in wild:
                keys = np.add.outer(keys, np.arange(size) * stride).ravel()
            entries.append(keys)
        return _distinct(np.concatenate(entries))

    def _locate(self, indices: Iterable[Any]) -> tuple[Any, Any]:
        """`named` and `key`, of integers or of arrays."""
        named = key = 0
        for axis, index in enumerate(indices):
            is_named = index != ANY
            named += is_named * 2**axis
            key += is_named * index * self._strides[axis]
        return named, key

    def _wild_axes(self, named: int) -> list[tuple[int, int]]:
        """The size and stride of each axis that is not `named`."""
        axes = enumerate(zip(self.shape, self._strides, strict=True))
        return [sizes for axis, sizes in axes if not named >> axis & 1]

    def _append(self, named: int | Ints, keys: Ints, values: Floats, lines: Ints) -> None:
        records = np.empty(len(keys), _RECORD)
        records["named"], records["key"] = named, keys
        records["value"], records["line"] = values, lines
        self._log.write(records.tobytes())

    def _replay(self, named: int) -> Iterator[tuple[Ints, NDArray[np.void]]]:
        """The assignments that name these axes, block by block: their turns, and their records."""
        self._log.seek(0)
        first = 0
        while raw := self._log.read(BATCH * _RECORD.itemsize):
            block = np.frombuffer(raw, _RECORD)
            chosen = np.flatnonzero(block["named"] == named)
            yield first + chosen, block.take(chosen)
            first += len(block)

    def _winning(self, field: str, entries: Ints) -> NDArray[Any]:
        """That field of the last assignment to cover each entry."""
        result, latest = np.zeros(len(entries), _RECORD[field]), np.full(len(entries), -1)
        for named in self._kinds if len(entries) else ():
            keys = entries.copy()
            for size, stride in self._wild_axes(named):
                keys -= entries // stride % size * stride
            wanted = _distinct(keys)
            found, turn = np.zeros(len(wanted), result.dtype), np.full(len(wanted), -1)
            for turns, block in self._replay(named):
                at = np.searchsorted(wanted[:-1], block["key"])
                hits = np.flatnonzero(wanted[at] == block["key"])
                found[at[hits]], turn[at[hits]] = block[field][hits], turns[hits]  # The last stays.
            at = np.searchsorted(wanted, keys)
            result = np.where(turn[at] > latest, found[at], result)
            np.maximum(latest, turn[at], out=latest)
        return result


def _distinct(keys: Ints) -> Ints:
    """`np.unique`, which hashes, is many times slower on keys that come nearly sorted."""
    keys = np.sort(keys, kind="stable")
    return np.compress(np.diff(keys, prepend=-1) != 0, keys)
