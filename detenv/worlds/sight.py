"""Exact lines of sight on a grid, by casting shadows.

A cell is in sight if the segment between its centre and the eye's crosses the inside of no wall
but the eye's own cell. Take the eighth of the plane where 0 ≤ side ≤ depth, counted from the eye. A
wall there hides, at every greater depth, the slopes strictly between its two outer corners:

    (side - ½) / (depth + ½)  <  slope  <  (side + ½) / (depth - ½)

Each slope is one rounded division of small numbers, so equal ones compare equal.
"""

from itertools import product

import numpy as np

from detenv.arrays import Bools
from detenv.kernels.compiler import entry
from detenv.kernels.types import Bool2D, Float3D, Out, Scratch
from detenv.worlds.cells import Cell


def in_sight(free: Bools, eye: Cell) -> Bools:
    """[rows, columns], True for the free cells that can be seen from `eye`."""
    seen = np.zeros(free.shape, np.bool_)
    seen[eye] = free[eye]
    beams = np.empty((2, max(free.shape) + 2, 2))  # Shadows are over 1 / depth wide.
    for down, right in product((1, -1), repeat=2):
        quarter = np.s_[eye[0] :: down, eye[1] :: right]
        for floor, view in ((free[quarter], seen[quarter]), (free[quarter].T, seen[quarter].T)):
            lit = np.zeros(floor.shape, np.bool_)
            _light_eighth(floor.copy(), beams, lit)
            view |= lit
    return seen


@entry
def _light_eighth(free: Bool2D, beams: Scratch[Float3D], lit: Out[Bool2D]) -> None:
    """Mark what [0, 0] sees. `beams[depth % 2]` lists the ranges of slopes that get that far."""
    depths, sides = free.shape
    beams[1, 0, 0], beams[1, 0, 1] = 0.0, 1.0
    count = 1
    for depth in range(1, depths):
        now, onward, kept = depth % 2, 1 - depth % 2, 0
        for beam in range(count):
            low, high = beams[now, beam, 0], beams[now, beam, 1]
            rest = low  # Where the part of the beam begins that no wall has yet cut off.
            first, end = max(0, int(low * depth) - 1), min(int(high * depth) + 3, depth + 1, sides)
            for side in range(first, end):
                if free[depth, side]:
                    lit[depth, side] |= low <= side / depth <= high
                    continue
                near, far = (side - 0.5) / (depth + 0.5), (side + 0.5) / (depth - 0.5)
                if rest <= near < high:
                    beams[onward, kept, 0], beams[onward, kept, 1] = rest, near
                    kept += 1
                if near < high:
                    rest = max(rest, far)
            if rest <= high:
                beams[onward, kept, 0], beams[onward, kept, 1] = rest, high
                kept += 1
        count = kept
