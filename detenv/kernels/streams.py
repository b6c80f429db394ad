"""One random stream per copy of an env, equal draw for draw to NumPy's PCG64."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.kernels.compiler import entry, kernel
from detenv.kernels.types import Float2D, Index1D, Out, Word1D, Word2D

_MULTIPLIER_HIGH, _MULTIPLIER_LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_SPREAD, _STIR = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93)
_11, _32, _58, _63 = np.uint64(11), np.uint64(32), np.uint64(58), np.uint64(63)


class Streams:
    """`streams(copies, out)` fills those rows of `out`, [B, n], each from its own stream."""

    def __init__(self, states: Ints) -> None:
        self.states = states

    @classmethod
    def like_gymnasium(cls, seeds: Sequence[int | None]) -> Self:
        """The streams of `env.np_random` after `env.reset(seed=...)` with each seed."""
        states = [np.random.PCG64(seed).state["state"] for seed in seeds]
        words = [(*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64)) for state in states]
        return cls(np.array(words, dtype=np.uint64))

    @classmethod
    def independent(cls, generator: np.random.Generator, count: int) -> Self:
        """The generator's next `count` streams."""
        states = generator.integers(2**64, size=(count, 4), dtype=np.uint64)
        states[:, 3] |= np.uint64(1)
        return cls(states)

    def __call__(self, copies: Ints, out: Floats) -> None:
        _draw(self.states, copies, out)


@entry
def _draw(streams: Out[Word2D], copies: Index1D, out: Out[Float2D]) -> None:
    for i in copies:
        for k in range(out.shape[1]):
            out[i, k] = _uniform(streams[i])


@kernel
def _uniform(stream: Out[Word1D]) -> float:
    """The next draw in [0, 1). `stream` holds a 128-bit state and increment, high words first."""
    high, low = stream[0], stream[1]
    next_low = low * _MULTIPLIER_LOW + stream[3]
    high = high * _MULTIPLIER_LOW + low * _MULTIPLIER_HIGH + _product_high(low, _MULTIPLIER_LOW)
    high += stream[2] + np.uint64(next_low < stream[3])
    stream[0], stream[1] = high, next_low
    folded, turn = high ^ next_low, high >> _58
    return float(((folded >> turn) | (folded << (-turn & _63))) >> _11) * 2.0**-53


@kernel
def scrambled(draw: float, k: int) -> float:
    """The k-th of many independent numbers in [0, 1), hashed from one."""
    word = np.uint64(draw * 2.0**53) + np.uint64(k + 1) * _SPREAD
    for _ in range(3):
        word = (word ^ (word >> _32)) * _STIR
    return float(word >> _11) * 2.0**-53


@kernel
def _product_high(a: np.uint64, b: np.uint64) -> np.uint64:
    """The high 64 bits of a * b."""
    a_high, a_low, b_high, b_low = a >> _32, a & _LOW_HALF, b >> _32, b & _LOW_HALF
    middle = a_high * b_low + (a_low * b_low >> _32)
    return a_high * b_high + (middle >> _32) + (a_low * b_high + (middle & _LOW_HALF) >> _32)
