import json

import numpy as np
import pytest

import detenv
from planners import BeliefGraph, ValueIteration
from tests.reference import DATA

OBS = {"x": 1, "belief": [0.13, 0.58, 0.29]}
PROBLEM = detenv.load("three-state")
KINDS = {"value_iteration": ValueIteration, "belief_graph": BeliefGraph}


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_saved_planner_comes_back_whole(kind, tmp_path):
    agent = kind(PROBLEM)
    agent.save(tmp_path / "agent.npz")
    loaded = kind.load(tmp_path / "agent.npz", detenv.load("three-state"))
    np.testing.assert_array_equal(loaded.action_values(OBS), agent.action_values(OBS))
    assert vars(loaded).keys() == vars(agent).keys()
    assert [path.name for path in tmp_path.iterdir()] == ["agent.npz"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("value_iteration", [2.284001005012, 2.262819332811]),
        ("belief_graph", [2.222860674107, 2.204019319684]),
    ],
)
def test_version_1_files_open(name, values):
    agent = KINDS[name].load(DATA / f"{name}_v1.npz", PROBLEM)
    np.testing.assert_allclose(agent.action_values(OBS), values, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "change",
    [{"w_detection": 0.6}, {"discount": 0.9}, {"temperature": 1}, {"rewards": np.ones((3, 2))}],
)
def test_another_problem_is_refused(change):
    with pytest.raises(detenv.FileError, match="solved for a different problem"):
        ValueIteration.load(DATA / "value_iteration_v1.npz", detenv.load(PROBLEM, **change))


def test_another_planner_is_refused():
    with pytest.raises(detenv.FileError, match="holds a ValueIteration, not a BeliefGraph"):
        BeliefGraph.load(DATA / "value_iteration_v1.npz", PROBLEM)


@pytest.mark.parametrize("name", KINDS)
def test_a_damaged_file_is_refused_whichever_array_is_wrong(name, tmp_path):
    with np.load(DATA / f"{name}_v1.npz") as archive:
        arrays = dict(archive)
    for key in arrays:
        without = {other: array for other, array in arrays.items() if other != key}
        for damaged in (without, without | {key: np.full((2, 2), 99)}):
            np.savez(tmp_path / "damaged.npz", **damaged)
            with pytest.raises(detenv.FileError, match=r"damaged\.npz"):
                KINDS[name].load(tmp_path / "damaged.npz", PROBLEM)


def test_the_command_saves_and_loads(cli, tmp_path):
    path, run = tmp_path / "graph.npz", ("run", "three-state", "--episodes", 20, "--json")
    solved = json.loads(cli(*run, "--agent", "belief-graph", "--save", path).out)
    loaded = json.loads(cli(*run, "--agent", path).out)
    assert loaded["discounted_return"] == solved["discounted_return"]
    assert (
        "only value-iteration and belief-graph"
        in cli(*run, "--agent", "nominal", "--save", path).err
    )
