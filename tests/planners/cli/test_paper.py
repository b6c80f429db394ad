import json
from functools import cache

import numpy as np
import pytest
from PIL import Image

from planners.paper import experiments

# From an independent implementation that enumerates: reward and detection per step, each ± 0.0004.
LONG_RUN = {
    ("nominal", None): (0.8335, 0.6494),
    ("value-iteration", (0, 1)): (0.2426, 0.3175),
    ("receding-horizon", (0, 1)): (0.2428, 0.3175),
    ("value-iteration", (0.5, 0.5)): (0.7420, 0.5053),
    ("receding-horizon", (0.5, 0.5)): (0.7219, 0.4872),
    ("value-iteration", (0, -1)): (0.8175, 0.6591),
    ("receding-horizon", (0, -1)): (0.8154, 0.6551),
}
# Steps, detection per step and discounted return.
RADAR_GRID = {"nominal": (11.5, 0.587, -7.189), "receding-horizon": (12.0, 0.198, -5.52)}


def test_the_paper_is_reproduced(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run_example_1", "run_example_2"):  # One simulation serves both kinds of output.
        monkeypatch.setattr(experiments, name, cache(getattr(experiments, name)))
    run = cli("paper", "--json")
    assert (run.status, run.err) == (0, "")
    results = json.loads(run.out)

    rows = {(r["agent"], r["weights"] and tuple(r["weights"])): r for r in results["example_1"]}
    assert rows.keys() == LONG_RUN.keys()
    for key, expected in LONG_RUN.items():
        measured = [rows[key][name]["mean"] for name in ("reward_per_step", "detection_per_step")]
        assert measured == pytest.approx(expected, abs=0.002), key
    assert [row["agent"] for row in results["example_2"]] == list(RADAR_GRID)
    for row in results["example_2"]:
        steps, detection, value = RADAR_GRID[row["agent"]]
        assert row["episode_length"]["mean"] == pytest.approx(steps, abs=0.18)
        assert row["detection_per_step"]["mean"] == pytest.approx(detection, abs=0.015)
        assert row["discounted_return"]["mean"] == pytest.approx(value, abs=0.06)

    claims = results["claims"]
    assert [claim["verdict"] for claim in claims] == ["holds", "holds in part", *["holds"] * 4]
    assert {c["quantity"]: (c["mean"], c["verdict"]) for c in claims[1]["checks"]} == {
        "value iteration: reward falls by": (pytest.approx(0.092, abs=0.002), "holds"),
        "value iteration: detection falls by": (pytest.approx(0.144, abs=0.002), "fails"),
        "receding horizon: reward falls by": (pytest.approx(0.112, abs=0.002), "fails"),
        "receding horizon: detection falls by": (pytest.approx(0.162, abs=0.002), "holds"),
    }

    figures = sorted((tmp_path / "figures").iterdir())
    assert figures == sorted(tmp_path / path for path in results["figures"])
    assert len(figures) == 5
    for path in figures:
        with Image.open(path) as image:
            green = (np.asarray(image.convert("RGB")) == (0, 158, 115)).all(axis=2)
            assert (image.format, green.sum() > 1000) == ("PNG", True), path

    text = cli("paper", "--out", "new/folder").out
    for row in results["example_1"] + results["example_2"]:
        assert f"{row['detection_per_step']['mean']:.4f} ± " in text
    assert "HOLDS IN PART: At (0.5, 0.5)" in text
    assert max(map(len, text.splitlines())) <= 80
    assert len(list((tmp_path / "new" / "folder").iterdir())) == 5


@pytest.mark.parametrize(
    ("out", "cause"), [("file", "is a file"), ("file/below", "file"), ("taken", "is a folder")]
)
def test_a_bad_folder_is_refused_before_any_work(cli, tmp_path, monkeypatch, out, cause):
    monkeypatch.setattr(experiments, "run_example_1", None)
    (tmp_path / "file").write_text("kept")
    (tmp_path / "taken" / "example2_map.png").mkdir(parents=True)
    run = cli("paper", "--out", tmp_path / out)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert cause in run.err
    assert (tmp_path / "file").read_text() == "kept"
