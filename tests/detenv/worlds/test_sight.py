import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import detenv

HALL = """
    S..#...
    .......
    ...#..T
"""


def crosses(eye, cell, wall):
    """Whether the segment between two centres meets the inside of a wall's square."""
    enter, leave = Fraction(0), Fraction(1)
    for a, b, middle in zip(eye, cell, wall, strict=True):
        if a == b:
            if a != middle:
                return False
            continue
        first, last = sorted(Fraction(2 * (middle - a) + edge, 2 * (b - a)) for edge in (-1, 1))
        enter, leave = max(enter, first), min(leave, last)
    return enter < leave


def visible(free, eye):
    walls = [wall for wall in map(tuple, np.argwhere(~free).tolist()) if wall != eye]
    seen = np.zeros_like(free)
    for cell in np.argwhere(free).tolist():
        seen[tuple(cell)] = not any(crosses(eye, cell, wall) for wall in walls)
    return seen


def drawn(seen):
    return ["".join("x" if cell else "." for cell in row) for row in seen]


@pytest.mark.parametrize(
    ("shape", "walls"),
    [((1, 9), 0.1), ((9, 2), 0.2), ((8, 9), 0.3), ((13, 11), 0.1), ((9, 30), 0.04)],
)
def test_sight_is_the_segment_between_centres(shape, walls):
    random = np.random.default_rng(shape)
    for _ in range(4):
        free = random.random(shape) > walls
        free[0, :2] = True
        eyes = [tuple(eye) for eye in random.integers(shape, size=(3, 2)).tolist()]
        views = {eye: view for eye in [(0, 0), *eyes] if (view := visible(free, eye)).any()}
        cameras = [{"cell": eye} for eye in views]
        grid = detenv.grid_world(free, start=(0, 0), target=(0, 1), cameras=cameras).grid
        assert_array_equal(grid.coverage, list(views.values()))


@pytest.mark.parametrize(
    ("camera", "expected"),
    [
        ({"facing": "right"}, [".....xx", "....xxx", ".....xx"]),
        ({"facing": 90, "angle": 1}, ["....x..", "....x..", "......."]),
        ({"facing": -135, "angle": 90, "occluded": False}, [".......", "xxxxx..", "xxx.x.."]),
        ({"reach": 1.5}, ["....xx.", "...xxx.", "....xx."]),
    ],
)
def test_a_pointed_camera(camera, expected):
    grid = detenv.grid_world(HALL, cameras=[{"cell": (1, 4), **camera}]).grid
    assert drawn(grid.coverage[0]) == expected
    assert (grid.cameras, len(grid.watched)) == (((1, 4),), "".join(expected).count("x"))


def test_a_pointed_camera_sees_only_part_of_its_region():
    camera = {"cell": (0, 4), "corners": [(0, 0), (1, 4)]}
    seen = detenv.grid_world(HALL, cameras=[camera]).grid.coverage[0]
    assert drawn(seen) == ["....x..", "...xx..", "......."]


def test_a_radar_that_cannot_see_reads_minus_one():
    radars = [{"cell": (0, 2), "occluded": True, "reach": 3}]
    model = detenv.grid_world(HALL, radars=radars, cameras=[{"cells": [(0, 4)], "detection": 1}])
    assert drawn(model.grid.coverage[0]) == ["xxx....", "xxxx...", ".xx...."]
    seen = model.grid.coverage[0][model.grid.free]
    plain = detenv.grid_world(HALL, radars=[(0, 2)]).sensor.toarray()
    ranges = model.sensor.toarray().reshape(len(seen), -1, 2).sum(axis=2)
    assert model.observation_names[1] == "unseen, alarm"
    assert_allclose(ranges[:, 0], ~seen)
    assert_allclose(ranges[:, 1:], plain * seen[:, None])

    for start, readings in [((0, 5), [-1, 0]), ((0, 4), [-1, 1])]:
        camera = {"cells": [(0, 4)], "detection": 1, "false_alarm": 0}
        problem = detenv.load(detenv.grid_world(HALL, start=start, radars=radars, cameras=[camera]))
        assert detenv.DetectionEnv(problem).reset(seed=0)[1]["readings"].tolist() == readings


def test_shared_reach_and_occlusion_yield_to_a_sensors_own():
    radars = [(0, 2), {"cell": (0, 2), "occluded": False, "reach": math.inf}]
    grid = detenv.grid_world(HALL, radars=radars, reach=2, occluded=True).grid
    assert drawn(grid.coverage[0]) == ["xxx....", ".xxx...", "..x...."]
    assert_array_equal(grid.coverage[1], grid.free)


def test_an_option_that_no_sensor_takes_is_never_passed_over():
    region = [{"cells": [(10, 10)]}]
    with pytest.raises(ValueError, match="there are none: pass occluded=None"):
        detenv.load("floor", radars=[], cameras=region)
    assert len(detenv.load("floor", radars=[], cameras=region, occluded=None).model.sensors) == 1
    assert detenv.load("floor", radars=[], cameras=[]).model.sensors == ()
    with pytest.warns(UserWarning, match="sigma has no effect"):
        detenv.load("three-goals", sigma=2)


def test_sensors_too_many_to_list_still_make_a_world():
    free = np.ones((12, 12), bool)
    radars = [(row, column) for row in (0, 4, 8, 11) for column in (0, 5, 11)]
    problem = detenv.load(detenv.grid_world(free, start=(0, 0), target=(9, 9), radars=radars))
    assert problem.model.n_observations is None
    readings = detenv.DetectionEnv(problem).reset(seed=0)[1]["readings"]
    assert np.abs(readings - np.sum(radars, axis=1)).max() <= 4


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"radars": [{"cell": (0, 0), "reach": 0}]}, r"radars\[0\]\.reach must be positive"),
        ({"radars": [{"cell": (0, 3), "reach": 0.5}]}, "sees no free cell"),
        ({"radars": [(0, 0)], "occluded": "yes"}, "occluded must be true or false"),
        ({"cameras": [{"cells": [(0, 0)]}], "reach": 3}, "reach applies to .* there are none"),
        ({"cameras": [{"cells": [(0, 0)], "facing": 0}]}, "facing needs the 'cell'"),
        ({"cameras": [{"cell": (0, 0), "angle": 60}]}, "angle needs the 'facing'"),
        ({"cameras": [{"cell": (0, 0), "facing": 0, "angle": 400}]}, "at most 360"),
        ({"cameras": [{"cell": (0, 0), "facing": "north"}]}, "right, up, left, down"),
    ],
)
def test_wrong_sensors(keywords, message):
    with pytest.raises(ValueError, match=message):
        detenv.grid_world(HALL, **keywords)
