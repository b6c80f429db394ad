"""Tell whether a stored result belongs to a problem."""

import hashlib
from typing import Any

import numpy as np

from detenv.problem import Problem


def fingerprint(problem: Problem) -> str:
    """A hash of the model, the adversary and the weights. Names and maps are left out.

    Files hold it, so its recipe is fixed. Numbers count to about seven digits, since the last
    bits of `exp` differ from machine to machine.
    """
    model, digest = problem.model, hashlib.sha256()

    def add(numbers: Any, dtype: str) -> None:
        with np.errstate(over="ignore"):
            array = (np.asarray(numbers) + 0).astype(dtype)  # Adding 0 turns -0.0 into 0.0.
        digest.update(f"{array.shape}".encode() + array.tobytes())

    sensors = model.sensor if model.sensor_depends_on_action else [model.sensor]
    for matrix in (*model.transitions, *sensors):
        for integers in (matrix.shape, matrix.indptr, matrix.indices):
            add(integers, "<i8")
        add(matrix.data, "<f4")
    add(model.terminal, "<i8")
    for numbers in (model.rewards, model.start, problem.adversary.prior, problem.adversary.policy):
        add(numbers, "<f4")
    add([1 - model.discount, problem.w_nominal, problem.w_detection, problem.surprise_cost], "<f4")
    return digest.hexdigest()
