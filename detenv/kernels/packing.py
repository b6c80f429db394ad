"""Records that are handed to kernels once, rather than at every call.

Numba takes some 30 ns to unbox an array, and a step reads sixty. A `Packed` record is a row of
words instead: each array's address and shape, and each number. A kernel gets the row's address,
and `unpack` gives it the record back.
"""

import itertools
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from detenv.kernels.types import check_type, type_of

R = TypeVar("R")


class Packed(int):
    """The address of a record, whose arrays it keeps alive. They must not be resized."""

    record: Any
    _words: Any

    def __new__(cls, record: tuple[Any, ...]) -> "Packed":
        kind = type(record)
        check_type(kind.__name__, record, type_of(kind))
        words = np.frombuffer(struct.pack(_format_of(kind), *_flattened(record)), np.int64)
        packed = super().__new__(cls, words.ctypes.data)
        packed.record, packed._words = record, words
        return packed

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return Packed, (self.record,)  # A copy's arrays lie elsewhere.


def unpack(packed: int, kind: type[R]) -> R:
    """In a kernel: the record, which must be of this kind."""
    assert isinstance(packed, Packed)
    assert isinstance(packed.record, kind)
    return packed.record


def _flattened(record: tuple[Any, ...]) -> Iterator[Any]:
    for field in record:
        if isinstance(field, np.ndarray):
            yield from (field.ctypes.data, *field.shape)
        elif isinstance(field, tuple):
            yield from _flattened(field)
        else:
            yield int(field) if isinstance(field, np.bool_) else field


@cache
def _format_of(kind: type) -> str:
    return _format(type_of(kind))


def _format(kind: Any) -> str:
    if isinstance(kind, numba.types.BaseTuple):
        return "".join(map(_format, kind))
    return "d" if kind == numba.float64 else "q" * (1 + getattr(kind, "ndim", 0))


def _built(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """The instructions that undo `_flattened`."""
    if isinstance(kind, numba.types.BaseTuple):
        fields = [_built(context, builder, field, words) for field in kind]
        return context.make_tuple(builder, kind, fields)
    if kind == numba.float64:
        return builder.bitcast(next(words), context.get_value_type(kind))
    if not isinstance(kind, numba.types.Array):
        return context.cast(builder, next(words), numba.int64, kind)
    array = context.make_array(kind)(context, builder)
    data, shape = (
        builder.inttoptr(next(words), array.data.type),
        [*itertools.islice(words, kind.ndim)],
    )
    itemsize = context.get_constant(numba.int64, np.dtype(kind.dtype.name).itemsize)
    strides = [*itertools.accumulate(shape[:0:-1], builder.mul, initial=itemsize)][::-1]
    populate_array(array, data, shape, strides, itemsize, meminfo=None)
    return array._getvalue()


def _compiled_unpack(typing: Any, packed: Any, kind: Any) -> Any:
    record = type_of(kind.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(numba.int64)
        row = builder.inttoptr(arguments[0], word.as_pointer())
        words = (builder.load(builder.gep(row, [word(i)])) for i in itertools.count())
        return _built(context, builder, record, words)

    return record(numba.int64, kind), generate


if not numba.config.DISABLE_JIT:
    unpack = intrinsic(_compiled_unpack)
