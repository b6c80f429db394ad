import json

import pytest

import detenv
import planners
from planners.sweeps.budget import search
from planners.sweeps.cells import Cell, Finding
from planners.sweeps.points import MEASURES
from planners.sweeps.runner import running
from planners.sweeps.sweep import sweep_grid

pytestmark = pytest.mark.usefixtures("in_process")


def test_the_winner_lies_between_grid_points_and_holds_up_independently(tmp_path, cells_in):
    problem = detenv.load("three-state")
    keywords = {"weights": [(1, 0), (0, 1)], "seeds": 1, "episodes": 100, "out": tmp_path}
    keywords["agents"] = ["nominal", "value-iteration:resolution=40"]
    budget = planners.meet_budget(problem, 0.5, **keywords, workers=1)
    best = budget.best
    assert 0.5 < best.weights[1] < 0.6  # (0.5, 0.5) is detected 0.505 of the time.
    assert best.reward.mean > 0.72

    chosen = detenv.load("three-state", w_nominal=best.weights[0], w_detection=best.weights[1])
    agent = planners.ValueIteration(chosen, resolution=40)
    assert planners.evaluate(agent, chosen, seed=99).detection_per_step.mean <= 0.5
    fresh = planners.evaluate(agent, chosen, episodes=100, seed=1 + len(budget.unconfirmed))
    assert best.detection_per_step == fresh.detection_per_step
    assert json.loads((tmp_path / "budget.json").read_text()) == budget.summary()

    before = cells_in(tmp_path)
    assert planners.meet_budget(problem, 0.5, **keywords) == budget
    assert cells_in(tmp_path) == before


def search_among(figures, max_detection, weights=((1, 0), (0, 1))):
    """Search a made-up world, in which `figures(cell)` is (reward, detection)."""

    def run(task, jobs):
        for number, job in enumerate(jobs):
            name = "lookahead" if job.agent.maker is planners.Lookahead else "receding-horizon"
            means = figures(Cell(name, job.weights, job.seed, 1000, 200))
            reward, detection = (planners.Estimate(mean, 0.001, 1000) for mean in means)
            measures = dict.fromkeys(MEASURES, reward) | {"detection_per_step": detection}
            yield number, Finding(measures, [])

    keywords = {"agents": ["lookahead", "receding-horizon"], "seeds": 1, "weights": weights}
    with running(detenv.load("three-state"), **planners.sweep.__kwdefaults__ | keywords) as runner:
        runner.workers = run
        return search(runner, sweep_grid(runner), max_detection)


def test_refining_can_overturn_the_leader_of_the_grid():
    def figures(cell):
        exposure = 1 - cell.weights[1]
        return (exposure, exposure) if cell.agent == "lookahead" else (0.2, 0.1)

    best = search_among(figures, 0.3).best
    assert best.agent == "lookahead"
    assert 0.29 < best.detection_per_step.mean < 0.3


def test_a_winner_that_was_lucky_gives_way_to_one_that_is_confirmed():
    def figures(cell):
        exposure = 1 - cell.weights[1]
        return exposure, exposure + 0.05 * (cell.seed > 0)

    budget = search_among(figures, 0.3)
    assert str(budget).count("Fresh seeds turned down") == len(budget.unconfirmed) > 0
    assert 0.29 < budget.best.detection_per_step.mean < 0.3


def test_a_budget_met_only_by_luck_is_not_met():
    budget = search_among(lambda cell: (1, 0.4 if cell.seed else 0.2), 0.3)
    assert budget.best is None
    assert "could be confirmed" in str(budget)


def test_weights_are_refined_on_the_negative_side_too():
    def figures(cell):
        return 2 * [(1 - cell.weights[1]) / 2]

    best = search_among(figures, 0.75, weights=[(0, -1), (0, 1)]).best
    assert best.weights == pytest.approx((0.5, -0.5), abs=0.02)


@pytest.mark.parametrize("max_detection", [20, -0.1, float("nan"), "0.2"])
def test_a_budget_is_a_probability(max_detection):
    with pytest.raises(ValueError, match="max_detection"):
        planners.meet_budget(detenv.load("three-state"), max_detection)


def test_a_budget_has_the_defaults_of_a_sweep_so_that_they_can_share_a_folder():
    assert planners.meet_budget.__kwdefaults__ == planners.sweep.__kwdefaults__
