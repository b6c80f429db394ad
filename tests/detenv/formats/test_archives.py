from pathlib import Path

import numpy as np
import pytest

import detenv
from detenv.formats.atomic import atomic_write

DATA = Path(__file__).parents[2] / "data"
EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize(
    "source", ["three-state", EXAMPLES / "museum.toml", EXAMPLES / "courier.POMDP"]
)
def test_a_model_comes_back_exactly(tmp_path, contents, source):
    model = detenv.load(source).model
    detenv.save_model(model, tmp_path / "m.NPZ")
    assert contents(detenv.load(tmp_path / "m.NPZ").model) == contents(model)
    assert [path.name for path in tmp_path.iterdir()] == ["m.NPZ"]


def test_version_1_still_loads():
    saved = detenv.load(DATA / "model-v1.npz").model
    built = detenv.load(DATA / "scenario-v1-grid.toml").model
    np.testing.assert_allclose(saved.nominal.action_values, built.nominal.action_values)
    np.testing.assert_allclose(saved.sensor.toarray(), built.sensor.toarray())
    assert (saved.grid.distance, saved.grid.watched) == (4, ((0, 0), (0, 1), (0, 3), (1, 2)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"detenv_version": 2}, "version 2 is unknown"),
        ({"detenv_kind": "planner"}, "holds a planner"),
        ({"detenv_kind": None}, "not a model saved by detenv"),
        ({"rewards": None}, "'rewards' is missing"),
        ({"rewards": np.array([print], object)}, "plain arrays"),
        ({"sensor_indices": [10**6]}, "sensor_indices[0]"),
        ({"sensor_shape": 3}, "wrong shape"),
        ({"sensor_shape": [7, 10**12]}, "over the limit"),
        ({"grid_free": np.ones((2, 4), bool)}, "8 cells for 7 states"),
    ],
)
def test_wrong_archives(tmp_path, refused, changes, cause):
    with np.load(DATA / "model-v1.npz") as saved:
        arrays = {name: array for name, array in {**saved, **changes}.items() if array is not None}
    np.savez(tmp_path / "m.npz", **arrays)
    refused(tmp_path / "m.npz", None, cause)


def test_a_truncated_archive(write, refused):
    refused(write("m.npz", (DATA / "model-v1.npz").read_bytes()[:-100]), None, "damaged")


def test_only_a_model_is_saved_and_only_as_npz(tmp_path):
    problem = detenv.load("three-state")
    with pytest.raises(ValueError, match=r"must be a detenv\.Model"):
        detenv.save_model(problem, tmp_path / "m.npz")
    with pytest.raises(ValueError, match=r"must end in \.npz"):
        detenv.save_model(problem.model, tmp_path / "m")
    with pytest.raises(FileNotFoundError, match=r"nowhere.m\.npz"):
        detenv.save_model(problem.model, tmp_path / "nowhere" / "m.npz")


def test_an_interrupted_write_leaves_the_old_file(write, tmp_path):
    def write_half(path):
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    path = write("notes", "old")
    with pytest.raises(KeyboardInterrupt):
        write_half(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_saved_files_have_ordinary_permissions(write, tmp_path):
    detenv.save_model(detenv.load("three-state").model, tmp_path / "m.npz")
    assert (tmp_path / "m.npz").stat().st_mode == write("plain", "").stat().st_mode
