from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import detenv


def imported(env_id, **keywords):
    env = gym.make(env_id, **keywords)
    return detenv.from_gymnasium(env, np.ones((env.observation_space.n, 1)), discount=0.99)


def with_table(table):
    return SimpleNamespace(unwrapped=SimpleNamespace(P=table))


@pytest.mark.parametrize(
    ("env_id", "keywords", "value"),
    [
        ("FrozenLake-v1", {}, 0.542026),
        ("FrozenLake-v1", {"success_rate": 1}, 0.99**5),
        ("FrozenLake8x8-v1", {}, 0.414640),
        ("CliffWalking-v1", {}, -12.247898),
        ("CliffWalkingSlippery-v1", {}, -46.352672),
        ("Taxi-v4", {}, 6.327464),
        ("Taxi-v4", {"is_rainy": True}, 2.247629),
    ],
)
def test_optimal_values(env_id, keywords, value):
    model = imported(env_id, **keywords)
    assert model.start @ model.nominal.values == pytest.approx(value, abs=1e-6)


def test_episodes_end_where_they_did():
    assert imported("FrozenLake-v1").terminal == (5, 7, 11, 12, 15)
    assert imported("Taxi-v4").terminal == (0, 85, 410, 475)


def test_a_table_of_ones_own_needs_a_start():
    env = with_table([[[(0.5, 0, 1, False), (0.5, 1, 3, True)]], [[(1, 0, 9, False)]]])
    with pytest.raises(ValueError, match="start="):
        detenv.from_gymnasium(env, np.eye(2))
    model = detenv.from_gymnasium(env, np.eye(2), discount=0.5, start=[1, 0])
    assert model.nominal.values == pytest.approx([2 / 0.75, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("Blackjack-v1"), "table P"),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle_passenger"),
        (lambda: with_table([[[(0.5, 0, 0, False), (0.5, 0, 0, True)]]]), "not always"),
        (lambda: with_table([[[(1, 0)]]]), "must list"),
        (lambda: with_table([[[(1, 4, 0, False)]]]), "next states"),
    ],
)
def test_envs_that_are_no_such_mdp_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        detenv.from_gymnasium(make(), [[1]], start=[1])
