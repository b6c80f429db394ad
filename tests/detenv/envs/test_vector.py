"""The native vector env, against Gymnasium's SyncVectorEnv over single envs."""

import itertools
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal

import detenv
from tests.env_cases import ENVS, arrays_in, ring

THREE_STATE, CUSTOM = ENVS["three-state"][0], ENVS["sparse-ring"][0]


def native_and_stock(name, mode=AutoresetMode.NEXT_STEP, *, stock="sync", count=5, **settings):
    env_id, arguments = ENVS[name]
    settings = {"max_episode_steps": 9, **arguments, **settings}
    return (
        gym.make_vec(env_id, count, autoreset_mode=mode, **settings),
        gym.make_vec(env_id, count, stock, {"autoreset_mode": mode}, **settings),
    )


def assert_same_observation(ours, theirs):
    if not isinstance(theirs, dict):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7, strict=True)
        return
    assert ours.keys() == theirs.keys()
    assert_array_equal(ours["x"], theirs["x"], strict=True)
    assert_allclose(ours["belief"], theirs["belief"], rtol=1e-12, strict=True)


def assert_same_info(ours, theirs):
    """Gymnasium leaves out a key that no copy has; we give it an all-False companion."""
    assert theirs.keys() <= ours.keys()
    for key in [key for key in ours if not key.startswith("_")]:
        present = ours[f"_{key}"]
        assert_array_equal(present, theirs.get(f"_{key}", np.zeros_like(present)), strict=True)
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        elif key == "final_obs":
            assert [final is not None for final in ours[key]] == present.tolist()
            for i in np.flatnonzero(present):
                assert_same_observation(ours[key][i], theirs[key][i])
        elif key in theirs:
            # Masks and observations stay valid for the copies that a reset left alone.
            rows = present if key in ("y", "readings", "action_mask") else ...
            assert_allclose(ours[key][rows], theirs[key][rows], rtol=1e-12, strict=True)


def reset_both(native, stock, *, seed=None, **options):
    ours, theirs = (env.reset(seed=seed, options=dict(options)) for env in (native, stock))
    assert_same_observation(ours[0], theirs[0])
    assert_same_info(ours[1], theirs[1])


def play_both(native, stock, steps):
    """Step both with the same random actions, and count what happened along the way."""
    generator, seen = np.random.default_rng(0), Counter()
    for _ in range(steps):
        actions = generator.integers(native.single_action_space.n, size=native.num_envs)
        obs, reward, terminated, truncated, info = native.step(actions)
        expected = stock.step(actions)
        assert obs in native.observation_space
        assert_same_observation(obs, expected[0])
        assert_allclose(reward, expected[1], rtol=1e-12, atol=1e-15, strict=True)
        assert_array_equal(terminated, expected[2], strict=True)
        assert_array_equal(truncated, expected[3], strict=True)
        assert_same_info(info, expected[4])
        assert_array_equal(native.action_masks(), stock.call("action_masks"), strict=True)
        happened = {
            "terminated": terminated,
            "truncated": truncated,
            "both": terminated & truncated,
        }
        happened |= {key: info[key] for key in ("replaced", "surprised")}
        seen += {key: flags.sum() for key, flags in happened.items()}
        ended = terminated | truncated
        if ended.any() and native.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            reset_both(native, stock, reset_mask=ended)
    return seen


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", ENVS)
def test_copies_equal_single_envs_across_autoresets(name, mode):
    native, stock = native_and_stock(name, mode)
    assert type(native).__name__ == "DetectionVectorEnv"
    assert native.metadata == stock.metadata
    for space in "observation_space", "action_space":
        assert getattr(native, space) == getattr(stock, space)
        assert getattr(native, f"single_{space}") == getattr(stock, f"single_{space}")
    reset_both(native, stock, seed=11)
    seen = play_both(native, stock, 60)
    assert seen["truncated"]
    if "ring" in name:
        assert seen.keys() >= {"terminated", "both", "replaced"}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_surprises_match_too(mode):
    native, stock = native_and_stock("sparse-ring", mode, on_prohibited="allow", w_detection=2.0)
    reset_both(native, stock, seed=3)
    assert play_both(native, stock, 40)["surprised"]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_flat_observations_match_too(mode):
    native, stock = native_and_stock("sparse-ring", mode, observation="flat")
    assert native.observation_space == stock.observation_space
    reset_both(native, stock, seed=3)
    assert play_both(native, stock, 20)["terminated"]


@pytest.mark.parametrize("observation", ["dict", "flat"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_copy_takes_up_an_assigned_problem_at_its_next_reset(mode, observation):
    settings = {"count": 8, "observation": observation, "render_mode": "ansi"}
    native, stock = native_and_stock("sparse-ring", mode, **settings)
    reset_both(native, stock, seed=3)
    for weight in range(1, 9):  # So often that three problems are in play at once.
        play_both(native, stock, 3)
        assert native.render() == stock.render()
        native.problem = problem = detenv.load(ring(), w_detection=weight, temperature=weight % 2)
        stock.set_attr("problem", problem)
    reset_both(native, stock, reset_mask=np.arange(8) == 2, x=1)
    play_both(native, stock, 12)


def test_a_refused_step_moves_no_copy_of_any_problem():
    envs = gym.make_vec(CUSTOM, 2, problem=ring(), on_prohibited="raise")
    envs.reset(seed=0, options={"x": 0})
    envs.problem = detenv.load(ring(), w_detection=2.0)
    envs.reset(options={"x": 0, "reset_mask": np.array([False, True])})
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(ValueError, match="action 2 is prohibited in state 0"):
        envs.step([0, 2])
    np.testing.assert_equal(envs.step([0, 0]), twin.step([0, 0]))


def test_an_assigned_step_limit_holds_from_the_next_episode():
    envs = gym.make_vec(THREE_STATE, 1, max_episode_steps=3, autoreset_mode="SameStep")
    envs.reset(seed=0)
    envs.max_episode_steps = 2
    assert [t for t in range(1, 8) if envs.step([0])[3][0]] == [3, 5, 7]
    envs.max_episode_steps = None
    envs.reset()
    assert not any(envs.step([0])[3][0] for _ in range(8))
    with pytest.raises(ValueError, match="max_episode_steps must be"):
        envs.max_episode_steps = 0


def test_an_assigned_generator_seeds_the_copies():
    first, second = (gym.make_vec(THREE_STATE, 64) for _ in range(2))
    first.np_random, second.np_random = np.random.default_rng(1), np.random.default_rng(1)
    np.testing.assert_equal(first.reset(), second.reset())


@pytest.mark.parametrize("name", ["num_envs", "autoreset_mode", "w_detection", "observation"])
def test_what_cannot_change_cannot_be_assigned(name):
    with pytest.raises(AttributeError, match=name):
        setattr(gym.make_vec(THREE_STATE, 2), name, 1)


def test_more_copies_than_memory_holds():
    with pytest.raises(detenv.TooLargeError, match="num_envs=1000000000 is too many"):
        gym.make_vec("detenv/RadarGrid-v0", 10**9)


@pytest.mark.kernels
def test_more_copies_than_one_block_of_the_filter():
    native, stock = native_and_stock("sparse-ring", count=150)
    reset_both(native, stock, seed=0)
    assert play_both(native, stock, 12)["terminated"]


def test_gymnasiums_async_env_gives_the_same():
    native, stock = native_and_stock("sparse-ring", stock="async", count=2)
    try:
        reset_both(native, stock, seed=5)
        assert play_both(native, stock, 30)["terminated"]
    finally:
        stock.close()


@pytest.mark.parametrize("mode", AutoresetMode)
def test_seed_lists_options_and_partial_resets(mode):
    native, stock = native_and_stock("three-state", mode, count=3)
    reset_both(native, stock, seed=[7, 7, 2**70], x=2)
    play_both(native, stock, 4)
    reset_both(native, stock, seed=40, reset_mask=np.array([False, True, False]), belief=[0, 1, 0])
    play_both(native, stock, 5)  # Copies 0 and 2 end here, and only 0 is then reset by hand.
    reset_both(native, stock, seed=[None, 1, 2], reset_mask=np.array([True, False, False]))
    play_both(native, stock, 12)
    reset_both(native, stock)
    play_both(native, stock, 12)


def test_unseeded_copies_differ():
    first, second = (gym.make_vec(THREE_STATE, 64).reset()[0]["x"] for _ in range(2))
    assert len(set(first)) > 1
    assert first.tolist() != second.tolist()


@pytest.mark.parametrize(("limit", "expected"), [(None, [200]), (1, [1, 3, 5]), (-1, [])])
def test_step_limit(limit, expected):
    envs = gym.make_vec(THREE_STATE, 1, max_episode_steps=limit)
    envs.reset(seed=0)
    assert [t for t in range(1, 250) if envs.step([0])[3][0]][:3] == expected


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_every_array_is_new_and_writable(mode):
    envs = gym.make_vec(THREE_STATE, 2, max_episode_steps=2, autoreset_mode=mode)
    results = [envs.reset(seed=0)] + [(envs.step([0, 1]), envs.action_masks()) for _ in range(4)]
    arrays = list(arrays_in(results))
    assert all(array.flags.writeable for array in arrays)
    assert not any(np.shares_memory(a, b) for a, b in itertools.combinations(arrays, 2))


def test_editing_the_flags_does_not_cancel_an_autoreset():
    envs = gym.make_vec(THREE_STATE, 1, max_episode_steps=1)
    envs.reset(seed=0)
    envs.step([0])[3][:] = False
    assert envs.step([0])[4]["detection"].tolist() == [0.0]


def test_the_mode_belongs_to_the_instance():
    first = gym.make_vec(THREE_STATE, 1)
    gym.make_vec(THREE_STATE, 1, autoreset_mode=AutoresetMode.DISABLED)
    assert first.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_episode_statistics_survive_a_partial_reset():
    envs = gym.make_vec(THREE_STATE, 2, max_episode_steps=3, autoreset_mode="Disabled")
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    total = envs.step([0, 0])[1][1]
    envs.reset(options={"reset_mask": np.array([True, False])})
    for _ in range(2):
        _, reward, _, _, info = envs.step([0, 0])
        total += reward[1]
    assert info["_episode"].tolist() == [False, True]
    assert info["episode"]["r"][1] == pytest.approx(total)


def test_masks_suit_the_action_space():
    envs = gym.make_vec(CUSTOM, 8, problem=ring(), on_prohibited="raise", autoreset_mode="SameStep")
    envs.action_space.seed(0)
    _, info = envs.reset(seed=0)
    assert not info["action_mask"].all()
    for _ in range(30):
        info = envs.step(envs.action_space.sample(tuple(info["action_mask"])))[4]
        assert not info["surprised"].any()


def test_a_refused_step_changes_nothing():
    envs = gym.make_vec(CUSTOM, 4, problem=ring(), on_prohibited="raise", max_episode_steps=2)
    envs.reset(seed=0, options={"x": 0})
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(ValueError, match="action 2 is prohibited in state 0"):
        envs.step([0, 0, 0, 2])
    with pytest.raises(ValueError, match="x must be"):
        envs.reset(seed=1, options={"x": 6})
    for _ in range(4):
        np.testing.assert_equal(envs.step([0] * 4), twin.step([0] * 4))


@pytest.mark.parametrize("ignored", [2, -1, 99])
def test_the_action_of_an_autoreset_is_not_checked(ignored):
    envs = gym.make_vec(CUSTOM, 1, problem=ring(), on_prohibited="raise", max_episode_steps=1)
    envs.reset(seed=0, options={"x": 0})
    envs.step([0])
    assert envs.step([ignored])[1].tolist() == [0.0]


@pytest.mark.parametrize(
    "actions", [(0, 1), np.array([0, 1], np.uint8), np.array([0, 9, 1, 9])[::2], np.arange(2)]
)
def test_any_row_of_integers_will_do(actions):
    envs, twin = (gym.make_vec(THREE_STATE, 2) for _ in range(2))
    envs.reset(seed=0), twin.reset(seed=0)
    np.testing.assert_equal(envs.step(actions), twin.step([0, 1]))


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([0, 2], r"actions\[1\] must be in 0..1, got 2"),
        ([-1, 0], r"actions\[0\] must be in 0..1, got -1"),
        ([0.0, 1.0], "2 integers, one for each copy, got float64"),
        ([True, False], "got bool"),
        ([0], r"shape \(1,\)"),
        (0, r"shape \(\)"),
    ],
)
def test_bad_actions(actions, message):
    envs = gym.make_vec(THREE_STATE, 2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        envs.step(actions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1]}, "must list 2 seeds"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": [0, 0.5]}, r"seed\[1\] must be an integer"),
        ({"options": {"reset_mask": [0, 1]}}, "2 booleans"),
        ({"options": {"reset_mask": np.zeros(2, bool)}}, "at least one copy"),
        ({"options": {"beleif": [1, 0, 0]}}, "did you mean 'belief'"),
    ],
)
def test_bad_resets(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(THREE_STATE, 2).reset(**arguments)


@pytest.mark.parametrize(
    "setting",
    [{"num_envs": 0}, {"max_episode_steps": 0}, {"autoreset_mode": "on"}, {"render_mode": "svg"}],
)
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        gym.make_vec(THREE_STATE, **setting)


def test_resets_that_are_needed():
    envs = gym.make_vec(THREE_STATE, 2, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded, match="every copy"):
        envs.reset(options={"reset_mask": np.array([True, False])})
    envs.reset()
    envs.step([0, 0])
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="copy 1 has ended"):
        envs.step([0, 0])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("render_mode", "steps"), [("ansi", 8), ("rgb_array", 1)])
def test_each_copy_renders_as_a_single_env(mode, render_mode, steps):
    settings = {"count": 2, "max_episode_steps": 3, "render_mode": render_mode}
    native, stock = native_and_stock("radar-grid", mode, **settings)
    reset_both(native, stock, seed=0)
    for _ in range(steps):
        play_both(native, stock, 1)
        assert_array_equal(native.render(), stock.render())
    native.close()
    native.close()
