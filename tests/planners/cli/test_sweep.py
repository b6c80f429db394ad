import csv
import io
import json

import pytest

pytestmark = pytest.mark.usefixtures("in_process")


def test_the_defaults_write_a_frontier_that_budgets_then_reuse(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = ("sweep", "three-state", "--seeds=1", "--episodes=20", "--workers=1")
    ran = cli(*quick, "--json")
    out, report = tmp_path / "sweep-three-state", json.loads(ran.out)
    table = (out / "frontier.csv").read_text()
    assert (ran.status, ran.err, report["failures"]) == (0, "", [])
    assert list(csv.DictReader(table.splitlines())) == [
        {key: str(value) for key, value in point.items()} for point in report["points"]
    ]
    assert (out / "frontier.png").read_bytes().startswith(b"\x89PNG")

    ran = cli(*quick, "--max-detection=0.2")
    lowest = min(point["detection_per_step"] for point in report["points"])
    assert ran.status == 0
    assert "None of the agents and weights tried meets a detection of at most 0.2" in ran.out
    assert f"detection {lowest:.4f}" in ran.out.splitlines()[-1]
    assert (out / "frontier.csv").read_text() == table


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_a_winner_that_never_arrives_comes_with_a_warning(cli, tmp_path):
    arguments = ("--agent=lookahead", "--weights=0,1", "--seeds=1", "--episodes=20")
    ran = cli("sweep", "radar-grid", *arguments, "--max-detection=0.05", "--out", tmp_path)
    assert "Best with a detection of at most 0.05: lookahead at weights (0, 1)" in ran.out
    assert "arrives in only 0.0% of episodes" in ran.err


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--weights=0.5", "--weights takes one pair"),
        ("--weights=0,0.5,1", "--weights takes one pair"),
        ("--w-detection=0.5", "give each pair as --weights"),
        ("--max-detection=20", "from 0 to 1"),
    ],
)
def test_bad_flags_are_one_line(cli, tmp_path, flag, message):
    ran = cli("sweep", "three-state", flag, "--out", tmp_path / "out")
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert message in ran.err
    assert not list(tmp_path.iterdir())


def test_an_ascii_output_gets_the_table(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdout", narrow := io.TextIOWrapper(io.BytesIO(), "ascii"))
    flags = "--agent=nominal", "--seeds=1", "--episodes=2", "--out", tmp_path
    assert cli("sweep", "three-state", *flags).status == 0
    narrow.seek(0)
    assert "1 x 2 episodes; mean +- standard error" in narrow.read()
