"""Tell whether a stored result belongs to a problem."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from detenv.problem import Problem

_DROPPED_BITS = np.uint64(29)  # Of a float64's 52, which leaves a float32's 23.


def fingerprint(problem: Problem, recipe: int = 2) -> str:
    """A hash of the model, the adversary, the exposure and the weights, but not names or maps.

    Files hold it, so each recipe is fixed. Numbers count to about seven digits, since the last
    bits of `exp` differ from machine to machine. Recipe 1 is that of version 1 files. It cannot
    tell a probability under 1e-45 from 0, so it serves only to open them.
    """
    digest = hashlib.sha256()
    for numbers, dtype in _contents(problem):
        exact = np.asarray(numbers) + 0  # Adding 0 turns -0.0 into 0.0.
        with np.errstate(over="ignore"):
            array = _rounded(exact) if dtype == "<f4" and recipe > 1 else exact.astype(dtype)
        digest.update(f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _rounded(numbers: Any) -> Any:
    """Seven digits of each number, with its whole exponent, and whether it is zero."""
    bits = numbers.astype(np.float64).view(np.uint64)
    kept = (bits >> (_DROPPED_BITS - 1)) + 1 >> 1
    return (kept << 1 | (numbers != 0)).astype("<u8")


def _contents(problem: Problem) -> Iterator[tuple[Any, str]]:
    model = problem.model
    sensors = model.sensor if model.sensor_depends_on_action else [model.sensor]
    for matrix in (*model.transitions, *sensors):
        for integers in (matrix.shape, matrix.indptr, matrix.indices):
            yield integers, "<i8"
        yield matrix.data, "<f4"
    yield model.terminal, "<i8"
    for numbers in (model.rewards, model.start, problem.adversary.prior, problem.adversary.policy):
        yield numbers, "<f4"
    yield [1 - model.discount, problem.w_nominal, problem.w_detection, problem.surprise_cost], "<f4"
