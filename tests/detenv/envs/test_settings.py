"""The forms of observations and rewards, and what may be assigned."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import detenv
from tests.env_cases import ENVS, ring

CUSTOM = "detenv/Custom-v0"
MUSEUM = Path(__file__).parents[3] / "examples" / "museum.toml"


def make(problem, **settings):
    return gym.make(CUSTOM, problem=problem, disable_env_checker=True, **settings)


def steps_of(env, count=30):
    results = []
    for action in np.random.default_rng(0).integers(env.action_space.n, size=count):
        results.append(env.step(action))
        if results[-1][2]:
            env.reset()
    return results


@pytest.mark.parametrize("problem", ["radar-grid", ring()])
def test_flat_is_what_gymnasiums_wrapper_gives(problem):
    flat, wrapped = (
        make(problem, observation="flat"),
        gym.wrappers.FlattenObservation(make(problem)),
    )
    ours, theirs = ([env.reset(seed=1), *steps_of(env)] for env in (flat, wrapped))
    for (obs, *rest), (expected, *expected_rest) in zip(ours, theirs, strict=True):
        assert obs in flat.observation_space
        assert_array_equal(obs, expected.astype(np.float32), strict=True)
        assert_equal(rest, expected_rest)


def test_the_vector_reward_and_the_surprise_make_up_the_reward():
    problem = detenv.load(ring(), w_nominal=0.3, w_detection=0.9)
    scalar, vector = (make(problem, on_prohibited="allow", vector_reward=v) for v in (False, True))
    scalar.reset(seed=0), vector.reset(seed=0)
    space, surprises = vector.unwrapped.reward_space, 0
    assert (space.low.tolist(), space.high.tolist()) == ([-10, -1], [0, 0])
    assert vector.unwrapped.reward_dim == 2
    assert not hasattr(scalar.unwrapped, "reward_space")
    for (_, reward, *_), (_, both, *_, info) in zip(
        steps_of(scalar), steps_of(vector), strict=True
    ):
        assert both in space
        assert_allclose(both, [info["nominal_reward"], -info["detection"]], rtol=1e-6, atol=1e-30)
        surprise = problem.surprise_cost * info["surprised"]
        assert reward == pytest.approx(both @ [0.3, 0.9] - surprise)
        surprises += info["surprised"]
    assert surprises


def test_a_vector_env_stacks_its_copies_vector_rewards():
    envs = gym.make_vec(CUSTOM, 3, problem="three-state", vector_reward=True, max_episode_steps=4)
    single = make("three-state", vector_reward=True)
    envs.reset(seed=0), single.reset(seed=2)
    assert envs.reward_space == single.unwrapped.reward_space
    for _ in range(4):
        assert_array_equal(envs.step([0, 0, 1])[1][2], single.step(1)[1], strict=True)
    assert_array_equal(envs.step([0, 0, 1])[1], np.zeros((3, 2), np.float32), strict=True)


@pytest.mark.parametrize(("env_id", "arguments"), ENVS.values(), ids=ENVS)
def test_reset_and_step_give_infos_of_one_form(env_id, arguments):
    def form(info):
        return {key: (type(v), np.shape(v), np.asarray(v).dtype) for key, v in info.items()}

    for env in gym.make(env_id, **arguments), gym.make_vec(env_id, 2, **arguments):
        env.reset(seed=0)
        stepped = env.step(env.action_space.sample())[4]
        info = env.reset()[1]
        assert form(info) == form(stepped)
        assert not np.any([info[key] for key in ("nominal_reward", "detection")])


@pytest.mark.parametrize("world", ["three-state", "three-goals", "floor"])
def test_the_readings_in_the_info_are_what_the_adversary_saw(world):
    env = make(world)
    problem, (obs, _) = env.unwrapped.problem, env.reset(seed=0)
    for after, *_, info in steps_of(env, 5):
        assert info["readings"].shape == (len(problem.model.sensors),)
        assert_allclose(after["belief"], problem.adversary.update(obs["belief"], info["readings"]))
        obs = after


def test_paths_and_numpy_numbers_survive_json():
    env = gym.make(CUSTOM, problem=MUSEUM, w_detection=np.float32(0.25))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert_equal([again.reset(seed=0), *steps_of(again)], [env.reset(seed=0), *steps_of(env)])
    envs = gym.make_vec(CUSTOM, 2, problem=MUSEUM, autoreset_mode=AutoresetMode.SAME_STEP)
    rebuilt = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert (rebuilt.num_envs, rebuilt.autoreset_mode) == (2, AutoresetMode.SAME_STEP)


def test_an_assigned_problem_is_played_from_the_next_reset():
    harder = detenv.load("corridors", w_detection=3.0, sigma=0.9, slip=0.3)
    env, old, new = (make(p, render_mode="ansi") for p in ("corridors", "corridors", harder))
    env.reset(seed=0), old.reset(seed=0)
    env.unwrapped.problem = harder
    assert env.unwrapped.problem is harder
    assert_equal(steps_of(env), steps_of(old))
    assert_equal([env.reset(seed=1), *steps_of(env)], [new.reset(seed=1), *steps_of(new)])
    assert env.render() == new.render()


@pytest.mark.parametrize("build", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (None, "must be a detenv.Problem"),
        ({"transitions": [np.eye(3)], "rewards": np.zeros((3, 1))}, "action space"),
        ({"rewards": np.full((3, 2), 9.0)}, "reward space"),
        ({"transitions": [np.eye(1)], "sensor": [[1]], "rewards": [[0]]}, "observation space"),
    ],
)
def test_a_problem_that_does_not_fit_is_refused(build, changes, message):
    env = build("detenv/ThreeState-v0", vector_reward=True).unwrapped
    before = env.problem
    arguments = {key: getattr(before.model, key) for key in ("transitions", "sensor", "rewards")}
    other = changes and detenv.Problem(detenv.Model(**arguments | changes, discount=0.9))
    with pytest.raises(ValueError, match=message):
        env.problem = other
    assert env.problem is before


@pytest.mark.parametrize("build", [gym.make, gym.make_vec])
def test_an_assigned_render_mode_draws_at_once(build):
    late, early = (build(CUSTOM, problem="corridors", render_mode=m) for m in (None, "ansi"))
    late.reset(seed=0), early.reset(seed=0)
    late.unwrapped.render_mode = "ansi"
    assert late.render() == early.render()
    with pytest.raises(ValueError, match="unknown render_mode"):
        late.unwrapped.render_mode = "svg"


def test_a_keyword_that_would_be_ignored_cannot_be_assigned_but_in_a_subclass():
    with pytest.raises(AttributeError, match=r"assign problem = detenv.load\(..., w_detection"):
        make("three-state").unwrapped.w_detection = 1.0
    with pytest.raises(AttributeError, match="make a new env with on_prohibited"):
        make("three-state").unwrapped.on_prohibited = "raise"
    for name in "radius", "slip", "temperature", "max_episode_steps":
        with pytest.raises(AttributeError, match=f"cannot set {name}"):
            gym.make_vec("detenv/ThreeState-v0", 2, "sync").set_attr(name, 1)
    with pytest.raises(AttributeError, match="cannot set discount"):
        gym.make_vec("detenv/ThreeState-v0", 2).discount = 0.5
    own = type("Own", (detenv.DetectionEnv,), {})("three-state")
    own.discount = 0.5
    assert own.discount == 0.5


@pytest.mark.parametrize("setting", [{"observation": "flatt"}, {"vector_reward": "no"}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make("three-state", **setting)
