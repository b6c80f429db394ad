"""Each built-in world shows what it was drawn to show."""

import numpy as np
import pytest

import detenv
import planners
from tests.detenv.worlds.routes import route


def steps_until_named(problem, agent):
    """The mean step from which the adversary gives the true goal over a half, for good."""
    env, steps = detenv.DetectionEnv(problem), []
    for seed in range(60):
        obs, _ = env.reset(seed=seed)
        goal, doubted = obs["x"] * 3 // problem.model.n_states, 0
        for t in range(1, 41):
            doubted = t if obs["belief"].reshape(3, -1)[goal].sum() <= 0.5 else doubted
            obs, _, arrived, _, _ = env.step(agent.act(obs))
            if arrived:
                break
        assert arrived
        steps.append(doubted)
    return np.mean(steps)


def test_the_sign_of_the_weight_hides_the_goal_or_shows_it():
    hiding, showing = detenv.load("three-goals"), detenv.load("three-goals", w_detection=-0.4)
    nominal = steps_until_named(hiding, planners.Nominal(hiding))
    assert steps_until_named(hiding, planners.Lookahead(hiding)) > nominal + 2.5
    assert steps_until_named(showing, planners.Lookahead(showing)) < nominal - 2.5


def test_on_patrol_a_planner_hides_its_calls_and_still_makes_them():
    problem = detenv.load("patrol")
    nominal, careful = (
        planners.evaluate(agent, problem, episodes=40, steps=100, seed=0)
        for agent in (planners.Nominal(problem), planners.Lookahead(problem))
    )
    assert careful.detection_per_step.mean < nominal.detection_per_step.mean / 2
    assert careful.reward_per_step.mean > nominal.reward_per_step.mean * 0.7


def test_the_floors_short_way_is_watched_and_a_longer_one_is_not():
    model = detenv.load("floor").model
    watched = model.grid.coverage.any(axis=0)
    short = route(model)
    around = route(detenv.load("floor", terrain=1 + 5 * watched).model)
    assert np.mean([watched[cell] for cell in short]) > 0.7
    assert not any(watched[cell] for cell in around)
    assert len(around) / len(short) == pytest.approx(4 / 3, abs=0.05)
