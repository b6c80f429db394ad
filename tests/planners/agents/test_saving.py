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


def test_a_version_2_file_opens():
    agent = BeliefGraph.load(DATA / "belief_graph_v2.npz", detenv.load(PROBLEM, secrets=[[0, 1]]))
    np.testing.assert_allclose(
        agent.action_values(OBS), [0.322670722499, 0.363470246904], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize(
    ("solved", "other"),
    [
        ({"temperature": 0}, {"temperature": 0.001}),
        ({"prior": [1, 0, 0]}, {"prior": [1, 1e-60, 0]}),
        ({"prior": [1, 1e-80, 0]}, {"prior": [1, 1e-60, 0]}),
        ({}, {"secrets": [[0, 1]]}),
        ({"secrets": [[0, 2]]}, {"secrets": [[0, 1]]}),
        ({"exposure": np.eye(3) / 2}, {"exposure": np.eye(3) / 3}),
    ],
)
def test_tiny_probabilities_and_exposures_tell_problems_apart(solved, other, tmp_path):
    ValueIteration(detenv.load(PROBLEM, **solved), resolution=2).save(path := tmp_path / "a.npz")
    assert ValueIteration.load(path, detenv.load(PROBLEM, **solved)).resolution == 2
    with pytest.raises(detenv.FileError, match="solved for a different problem"):
        ValueIteration.load(path, detenv.load(PROBLEM, **other))


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_subclass_loads_its_own_file(kind, tmp_path):
    class Mine(kind):
        pass

    (agent := Mine(PROBLEM)).save(tmp_path / "agent.npz")
    loaded = Mine.load(tmp_path / "agent.npz", PROBLEM)
    assert type(loaded) is Mine
    np.testing.assert_array_equal(loaded.action_values(OBS), agent.action_values(OBS))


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
        "only planners that are solved in advance"
        in cli(*run, "--agent", "nominal", "--save", path).err
    )
