import pytest
from numpy.testing import assert_array_equal

import detenv

MAP = "type octile\nheight 3\nwidth 5\nmap\n.G@O.\nS..TW\n.....\n"
SCEN = "version 1\n0\tm.map\t5\t3\t0\t1\t4\t2\t4.41\n0 my maps/m.map 5 3 1 0 0 2 2.41\n"
RADARS = [(0, 2)]


def test_an_ascii_map_of_the_corridors_is_the_built_in_world(write, contents):
    rows = ["#######R#######", "." * 15, "S#############T", *[".#############."] * 2, "." * 15]
    drawn = detenv.load(write("m.txt", "\n".join(rows)), discount=0.98)
    assert contents(drawn.model) == contents(detenv.load("corridors").model)


def test_keywords_replace_marks(write):
    grid = detenv.load(write("m.txt", "S.T\nR.T"), start=(1, 1), radars=[(0, 1)]).model.grid
    assert (grid.start, grid.targets, grid.radars) == ((1, 1), ((0, 2), (1, 2)), ((0, 1),))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("S.\n\nR..\n..T", 1, "ragged"),
        ("S.R\n.x.\n..T", 2, "'x' in column 1"),
        ("S.R\n..T\nS..", 3, "second S"),
        ("STR\n###\n..T", 3, "(2, 2) is unreachable"),
        ("..R\n..T", None, "no start"),
        ("S.R", None, "no target"),
        ("S.T", None, "radars="),
        ("###", None, "no free cell"),
        (" \n", None, "empty"),
    ],
)
def test_wrong_ascii_maps(write, refused, text, line, cause):
    refused(write("m.txt", text), line, cause)


def test_movingai_terrain(write):
    model = detenv.load(write("m.map", MAP), start=(0, 0), target=(2, 4), radars=RADARS).model
    assert_array_equal(model.grid.free, [[1, 1, 0, 0, 1], [1, 1, 1, 0, 0], [1, 1, 1, 1, 1]])
    assert model.grid.distance == 6


@pytest.mark.parametrize(
    ("keywords", "start", "target"),
    [
        ({}, (1, 0), (2, 4)),
        ({"scen_row": 1}, (0, 1), (2, 0)),
        ({"scen_row": -1}, (0, 1), (2, 0)),
        ({"target": (0, 0)}, (1, 0), (0, 0)),
    ],
)
def test_a_scen_row_gives_start_and_target_as_x_and_y(write, keywords, start, target):
    problem = detenv.load(write("m.map", MAP), scen=write("s", SCEN), radars=RADARS, **keywords)
    assert (problem.model.grid.start, problem.model.grid.targets) == (start, (target,))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("octile", "octile-corner", 1, "must be octile"),
        ("height 3", "height three", 2, "whole number"),
        ("height 3", "height 1000000000", 2, "over the limit"),
        ("height 3", "height 4", 7, "truncated"),
        ("height 3", "height 2", 7, "more rows"),
        ("width 5\n", "", 3, "no width"),
        ("map\n", "", 4, "expected type, height, width and map"),
        ("S..TW", "S..T", 6, "ragged"),
        ("S..TW", "S.#TW", 6, "'#' in column 2"),
    ],
)
def test_wrong_movingai_maps(write, refused, old, new, line, cause):
    refused(write("m.map", MAP.replace(old, new)), line, cause)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("version 1", "version 2", 1, "version 1"),
        ("\t4.41", "", 2, "expected bucket"),
        ("5\t3", "3\t5", 2, "3 wide and 5 high"),
        ("\t0\t1\t", "\t2\t0\t", 2, "start at (row, column) = (0, 2) is on a wall"),
        ("\t4\t2\t", "\t4\t0\t", 2, "unreachable"),
    ],
)
def test_wrong_scen_files(write, refused, old, new, line, cause):
    scen = write("m.scen", SCEN.replace(old, new))
    refused(write("m.map", MAP), line, cause, blamed=scen, scen=scen, radars=RADARS)


def test_a_map_says_what_it_lacks(write, refused):
    path, scen = write("m.map", MAP), write("m.scen", SCEN)
    refused(path, None, "start=(row, column)")
    refused(path, None, "radars=[(row, column)]", scen=scen)
    refused(scen, None, "scen=")
    with pytest.raises(ValueError, match=r"scen_row must be in -2\.\.1, got 2"):
        detenv.load(path, scen=scen, scen_row=2)
    with pytest.raises(ValueError, match=r"scen_row needs scen.*pass scen="):
        detenv.load(path, scen_row=0)
