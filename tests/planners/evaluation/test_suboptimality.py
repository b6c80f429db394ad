import numpy as np
import pytest

import detenv
import planners
from planners.evaluation import compare


def test_the_distance_allows_for_the_steps_that_were_not_played():
    # The first step is free; from then on, action 0 costs 1 a step and action 1 nothing.
    model = detenv.Model([[[0, 1], [0, 1]]] * 2, [[1], [1]], [[0, 0], [-1, 0]], 0.9, start=[1, 0])
    problem = detenv.Problem(model, w_nominal=1, w_detection=0)
    for steps in (1, 5, 200):
        result = planners.compare(
            {"poor": lambda obs: 0}, problem, episodes=2, steps=steps, bounds_seconds=0.05
        )
        assert result["poor"].distance_from_optimum == pytest.approx(0.9 / (1 - 0.9), abs=1e-4)


def test_episodes_that_have_ended_are_charged_no_tail():
    model = detenv.Model(
        [[[0, 1], [0, 1]]], [[1], [1]], [[-1], [0]], 0.9, start=[1, 0], terminal=[1]
    )
    result = planners.compare(
        ["nominal"], detenv.Problem(model), episodes=2, steps=1, bounds_seconds=0.05
    )
    assert result["nominal"].distance_from_optimum == pytest.approx(0, abs=1e-4)


def test_the_distance_covers_the_true_one_as_often_as_it_says(monkeypatch):
    # With detection free the nominal agent is optimal, and so exactly 1 below this upper bound.
    problem = detenv.load("corridors", w_nominal=1, w_detection=0)
    optimum = problem.model.start @ problem.model.nominal.values
    monkeypatch.setattr(compare, "bounds", lambda *_, **__: (optimum, optimum + 1))
    distances = np.array(
        [
            planners.compare(["nominal"], problem, episodes=200, seed=seed, bounds_seconds=1)[
                "nominal"
            ].distance_from_optimum
            for seed in range(200)
        ]
    )
    assert 0.93 <= np.mean(distances >= 1) < 1


def test_the_distance_is_labelled_statistical_wherever_it_appears(cli, tmp_path):
    flags = "--agent", "nominal", "--agent", "lookahead"
    result = cli("compare", "three-state", *flags, "--bounds-seconds", 0.1, "--out", tmp_path)
    assert "optimum within*" in result.out
    assert "* Statistical, at 97.5% confidence" in result.out
    assert ",statistical,0.975," in (tmp_path / "comparison.csv").read_text()
    assert '"kind": "statistical"' in (tmp_path / "comparison.json").read_text()
