"""`NativeVecEnv`, against Stable-Baselines3's own VecEnvs over single envs."""

import itertools
from collections import Counter
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

import detenv
from planners.rl import NativeVecEnv
from tests.env_cases import ENVS, arrays_in, ring


def native_and_stock(name, *, stock=DummyVecEnv, count=4, **settings):
    env_id, arguments = ENVS[name]
    settings = {"max_episode_steps": 9, **settings}
    native = NativeVecEnv(arguments.get("problem", name), num_envs=count, **settings)
    return native, stock([partial(gym.make, env_id, **arguments, **settings)] * count)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert type(ours) is type(theirs)
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-15)


def play_both(native, stock, steps):
    """Reset and step both alike, and count the ends by whether they were truncations."""
    generator, ends = np.random.default_rng(0), Counter()
    assert_same(native.reset(), stock.reset())
    for _ in range(steps):
        assert_same(native.reset_infos, stock.reset_infos)
        assert_array_equal(get_action_masks(native), get_action_masks(stock), strict=True)
        actions = generator.integers(native.action_space.n, size=native.num_envs)
        _, _, dones, infos = result = native.step(actions)
        assert_same(result, stock.step(actions))
        ends.update(infos[i]["TimeLimit.truncated"] for i in np.flatnonzero(dones))
    return ends


@pytest.mark.parametrize("name", ENVS)
def test_equals_dummy_vec_env(name):
    native, stock = native_and_stock(name)
    assert native.observation_space == stock.observation_space
    assert native.action_space == stock.action_space
    assert native.seed(3) == stock.seed(3)
    ends = play_both(native, stock, 50)
    assert ends[True]
    assert ends[False] or "ring" not in name


def test_equals_subproc_vec_env():
    native, stock = native_and_stock("sparse-ring", stock=SubprocVecEnv, count=1)
    try:
        native.seed(3), stock.seed(3)
        assert_same(native.reset(), stock.reset())
        for _ in range(20):
            assert_same(native.step(np.array([2])), stock.step(np.array([2])))
            assert_array_equal(get_action_masks(native), get_action_masks(stock))
    finally:
        stock.close()


@pytest.mark.parametrize("options", [{"x": 1}, [{"x": 2}, {}, {"belief": [0, 0.5, 0.5]}]])
def test_seeds_and_options_apply_to_one_reset(options):
    both = native_and_stock("three-state", count=3)
    for seed, given in [(8, options), (None, None), (None, options)]:
        for env in both:
            if seed:
                env.seed(seed)
            if given:
                env.set_options(given)
        play_both(*both, 12)


def test_options_for_the_wrong_number_of_copies():
    env = NativeVecEnv("three-state", num_envs=3)
    env.set_options([{"x": 0}])
    with pytest.raises(ValueError, match="one dict, or 3 of them, got 1"):
        env.reset()


def test_every_array_is_new_and_writable():
    env = NativeVecEnv("three-state", num_envs=2, max_episode_steps=2)
    results = [env.reset()] + [(env.step(np.arange(2)), env.action_masks()) for _ in range(4)]
    arrays = list(arrays_in(results))
    assert all(array.flags.writeable for array in arrays)
    assert not any(np.shares_memory(a, b) for a, b in itertools.combinations(arrays, 2))


def test_truncation_is_bootstrapped():
    env = NativeVecEnv("three-state", num_envs=2, max_episode_steps=1, w_nominal=0, w_detection=0)
    model = PPO("MultiInputPolicy", env, n_steps=2, batch_size=4, gamma=0.5, device="cpu")
    model.policy.value_net.weight.data[:] = 0.0
    model.policy.value_net.bias.data[:] = 10.0
    assert_allclose(model.learn(4).rollout_buffer.rewards, 5.0)


def test_attributes_and_methods():
    problem = ring()
    env = NativeVecEnv(problem, num_envs=3)
    env.reset()
    assert env.get_attr("problem", [0, 2]) == [problem, problem]
    assert env.get_attr("action_space", 1) == [env.action_space]
    assert_array_equal(env.env_method("action_masks", indices=[2, 0]), env.action_masks()[[2, 0]])
    assert_array_equal([method() for method in env.get_attr("action_masks")], env.action_masks())
    assert is_masking_supported(env)
    assert env.env_is_wrapped(Monitor) == [False] * 3
    assert not env.has_attr("compute_reward")
    with pytest.raises(AttributeError, match="no method 'fly'"):
        env.env_method("fly")
    with pytest.raises(AttributeError, match="cannot set 'colour'"):
        env.set_attr("colour", "red")
    with pytest.raises(AttributeError, match=r"assign problem = detenv.load\(..., w_nominal"):
        env.set_attr("w_nominal", 1.0)
    with pytest.raises(AttributeError, match="cannot set on_prohibited"):
        env.on_prohibited = "raise"
    with pytest.raises(ValueError, match="leave out indices"):
        env.set_attr("problem", problem, indices=0)
    with pytest.raises(ValueError, match="vector_reward"):
        NativeVecEnv(problem, vector_reward=True)


@pytest.mark.parametrize(
    "assign",
    [
        lambda env, problem: setattr(env, "problem", problem),
        lambda env, problem: VecMonitor(env).set_attr("problem", problem),
        lambda env, problem: env.env_method("set_wrapper_attr", "problem", problem),
    ],
)
def test_an_assigned_problem_is_played_from_each_copys_next_episode(assign):
    native, stock = native_and_stock("sparse-ring", observation="flat")
    native.seed(0), stock.seed(0)
    play_both(native, stock, 3)
    harder = detenv.load(ring(), w_detection=5.0, temperature=1.0)
    assign(native, harder)
    stock.env_method("set_wrapper_attr", "problem", harder)
    for _ in range(30):
        assert_same(native.step(np.zeros(4, int)), stock.step(np.zeros(4, int)))
    assert native.problem is native.get_attr("problem")[0] is harder


def test_vec_normalize():
    env = VecNormalize(NativeVecEnv("three-state", max_episode_steps=1), norm_obs_keys=["belief"])
    env.reset()
    assert env.step(np.array([0]))[3][0]["terminal_observation"]["belief"].shape == (3,)


def test_images():
    native, stock = native_and_stock("corridors", count=2, render_mode="rgb_array")
    native.seed(0), stock.seed(0)
    play_both(native, stock, 2)
    assert_array_equal(native.render(), stock.render())
    assert native.metadata["render_fps"] == stock.metadata["render_fps"]
    with pytest.raises(ValueError, match="render_mode='rgb_array'"):
        NativeVecEnv("three-state").get_images()
