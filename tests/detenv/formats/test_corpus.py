"""Public .POMDP files, MovingAI maps and ROS maps, from the folder that DETENV_CORPUS names."""

import json
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import ndimage

import detenv
import planners
from detenv.formats.ros import read_ros_map

if not os.environ.get("DETENV_CORPUS"):
    pytest.skip("DETENV_CORPUS is not set", allow_module_level=True)

CORPUS = Path(os.environ["DETENV_CORPUS"])
EXPECTED = json.loads((CORPUS / "pomdp/expected.json").read_text())
READABLE = {
    name: facts.get("if_repaired", facts)
    for name, facts in EXPECTED.items()
    if facts["valid"] or "if_repaired" in facts
}
# Start, target and radar.
TRIPS = {
    "room-32-32-4": [(14, 21), (25, 7), (16, 16)],
    "random-64-64-20": [(44, 63), (0, 0), (32, 32)],
    "den312d": [(11, 10), (77, 64), (40, 32)],
    "Berlin_0_256": [(11, 200), (235, 246), (109, 153)],
    "8room_000": [(370, 92), (250, 170), (300, 140)],
}


@pytest.mark.parametrize("name", READABLE)
def test_pomdp_files_have_their_known_values_and_run(name):
    facts = READABLE[name]
    overrides = {"discount": 0.95} if facts["discount"] == 1 else {}
    path = CORPUS / "pomdp" / name
    env = gym.make("detenv/Custom-v0", problem=path, max_episode_steps=30, **overrides)
    model = env.unwrapped.problem.model
    sizes = model.n_states, model.n_actions, model.n_observations
    assert sizes == (facts["states"], facts["actions"], facts["observations"])
    assert model.sensor_depends_on_action == facts["observations_depend_on_action"]
    if not overrides:
        value = model.start @ model.nominal.values
        assert value == pytest.approx(facts["mdp_value_at_start"], rel=1e-6)

    agent = planners.RecedingHorizon(env.unwrapped.problem, horizon=3)
    obs, info = env.reset(seed=0)
    for _ in range(env.spec.max_episode_steps):
        obs, reward, _, truncated, info = env.step(agent.act(obs))
        assert np.isfinite(reward)
        assert not info["replaced"]
    assert truncated


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("pomdp/nonconforming/floatreset.POMDP", 41, "'OO'"),
        ("pomdp/nonconforming/paint.terminal.POMDP", 80, "sums to 2"),
        ("pomdp/nonconforming/pomdp-ex.POMDP", 14, "9.7"),
        ("maps/nonconforming/adrenaline.map", 1, "octile-corner"),
    ],
)
def test_wrong_files_are_refused_by_line(refused, name, line, cause):
    refused(CORPUS / name, line, cause)


@pytest.mark.parametrize("name", TRIPS)
def test_the_planner_crosses_each_map_and_is_seen_less(name):
    start, target, radar = TRIPS[name]
    problem = detenv.load(CORPUS / f"maps/{name}.map", start=start, target=target, radars=[radar])
    steps = 4 * problem.model.grid.distance
    nominal, careful = (
        planners.evaluate(agent, problem, episodes=1, steps=steps, seed=0)
        for agent in (planners.Nominal(problem), planners.RecedingHorizon(problem, horizon=3))
    )
    assert careful.arrival_rate.mean == 1
    assert careful.detection_per_step.mean < nominal.detection_per_step.mean


@pytest.mark.parametrize("name", TRIPS)
def test_scen_lengths_bracket_the_distance(name):
    [scen] = CORPUS.glob(f"maps/{name}*.scen")
    length = float(scen.read_text().split()[-1])  # With diagonal moves, each worth two of ours.
    problem = detenv.load(CORPUS / f"maps/{name}.map", scen=scen, scen_row=-1, radars=[])
    assert length - 0.01 <= problem.model.grid.distance <= length * 2**0.5 + 0.01


@pytest.mark.parametrize(("name", "n_free"), [("map", 7_939), ("columbia", 43_024)])
def test_ros_maps_have_their_free_cells_and_are_crossed(name, n_free):
    path = CORPUS / f"ros/{name}.yaml"
    regions, _ = ndimage.label(read_ros_map(path).settings["layout"])
    cells = np.argwhere(regions == np.bincount(regions[regions > 0]).argmax())
    problem = detenv.load(path, start=cells[0], target=cells[-1], radars=[cells[len(cells) // 2]])
    assert problem.model.n_states == n_free
    steps = 4 * problem.model.grid.distance
    result = planners.evaluate(planners.Nominal(problem), problem, episodes=1, steps=steps, seed=0)
    assert result.arrival_rate.mean == 1
