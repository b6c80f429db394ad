import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import detenv
from planners import Lookahead, Nominal, RecedingHorizon
from tests.reference import CASES, Reference, problem_of
from tests.strategies import problems, random_observation, random_problem, seeds, tripwire

SEARCHES = {"receding_horizon": RecedingHorizon, "lookahead": Lookahead}
each_search = pytest.mark.parametrize("search", SEARCHES)


@each_search
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.kernels
def test_action_values_match_the_reference_cases(search, case):
    base = problem_of(case)
    for query in case["queries"]:
        problem = detenv.load(base, w_nominal=query["w_nominal"], w_detection=query["w_detection"])
        agent = SEARCHES[search](problem, horizon=query["horizon"], w_tail=query["w_tail"])
        expected = [-np.inf if value is None else value for value in query[search]]
        np.testing.assert_allclose(agent.action_values(query), expected, rtol=0, atol=1e-9)
        assert query["action_mask"][agent.act(query)]


@each_search
@given(problems(most_states=4, exposures=True), seeds, st.integers(1, 3), st.sampled_from([0, 0.4]))
def test_the_fast_search_equals_the_enumeration(search, problem, seed, horizon, w_tail):
    obs = random_observation(np.random.default_rng(seed), problem)
    expected = getattr(Reference(problem), search)(**obs, horizon=horizon, w_tail=w_tail)
    values = SEARCHES[search](problem, horizon=horizon, w_tail=w_tail).action_values(obs)
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("n_states", [7, 40, 300, 2100])
@pytest.mark.kernels
def test_on_larger_models_too(n_states):
    """Blocks narrow as the states grow, and the search leaves its compiled levels sooner."""
    for seed in range(12 if n_states < 1000 else 2):
        problem = random_problem(
            seed, n_states=n_states, exposures=True, dense_sensor=seed % 3 == 0
        )
        obs, reference = (
            random_observation(np.random.default_rng(seed), problem),
            Reference(problem),
        )
        horizon = 6 if n_states < 1000 else 4
        expected = reference.action_values(obs["belief"][None], horizon)[0, obs["x"]]
        values = Lookahead(problem, horizon=horizon).action_values(obs)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)
        if n_states < 100:
            expected = reference.receding_horizon(**obs, horizon=2, w_tail=0)
            values = RecedingHorizon(problem, horizon=2).action_values(obs)
            np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)


@each_search
@given(problems(exposures=True), seeds)
@settings(max_examples=30)
def test_values_do_not_depend_on_how_the_tree_is_cut_into_blocks(search, problem, seed):
    rng, agent = np.random.default_rng(seed), SEARCHES[search](problem, horizon=5)
    distinct = [random_observation(rng, problem) for _ in range(3)]
    x, beliefs = (np.array([obs[key] for obs in distinct] * 400) for key in ("x", "belief"))
    expected = [agent.action_values(obs) for obs in distinct] * 400
    np.testing.assert_allclose(agent.score(x, beliefs), expected, rtol=0, atol=1e-12)


@given(problems(), seeds, st.integers(1, 5))
def test_feedback_never_lowers_an_action_value(problem, seed, horizon):
    obs = random_observation(np.random.default_rng(seed), problem)
    closed, open_ = (
        s(problem, horizon=horizon).action_values(obs) for s in (Lookahead, RecedingHorizon)
    )
    assert (closed >= open_ - 1e-10).all()


@given(problems(dense_sensor=True, w_detection=0), seeds)
def test_without_detection_one_step_gives_the_nominal_values(problem, seed):
    obs = random_observation(np.random.default_rng(seed), problem)
    expected = problem.w_nominal * problem.model.nominal.action_values[obs["x"]]
    for agent in (RecedingHorizon(problem, horizon=1), Lookahead(problem), Nominal(problem)):
        np.testing.assert_allclose(agent.action_values(obs), expected, rtol=0, atol=1e-10)


def test_with_every_sequence_ruled_out_it_acts_as_lookahead():
    stuck = 0
    for case in (case for case in CASES if "exposure" not in case):
        problem = problem_of(case)
        for query in case["queries"]:
            if all(value is None for value in query["receding_horizon"]):
                stuck += 1
                actions = {
                    s(problem, horizon=query["horizon"]).act(query) for s in SEARCHES.values()
                }
                assert len(actions) == 1
    assert stuck == 15


def test_a_time_budget_gives_the_exact_values_of_the_depth_it_reached():
    problem = detenv.load("radar-grid")
    obs = {"x": 89, "belief": problem.model.start}
    Lookahead(problem, horizon=4).act(obs)
    hurried, patient = Lookahead(problem, seconds=1e-9), Lookahead(problem, seconds=0.5)
    for agent in (hurried, patient):
        values = agent.action_values(obs)
        np.testing.assert_array_equal(
            values, Lookahead(problem, horizon=agent.depth).action_values(obs)
        )
    assert hurried.depth == 1 < patient.depth


@each_search
@pytest.mark.parametrize("horizon", [30, 10**9])
def test_a_hopeless_horizon_is_refused_with_a_way_out(search, horizon):
    with pytest.raises(detenv.TooLargeError, match=r"e\+\d+ operations.*horizon of at most [5-8],"):
        SEARCHES[search](detenv.load("radar-grid"), horizon=horizon)


@each_search
def test_threads_change_no_value(search):
    problem = detenv.load("radar-grid")
    obs = random_observation(np.random.default_rng(0), problem)
    values = [SEARCHES[search](problem, horizon=6, threads=n).action_values(obs) for n in (1, 3)]
    np.testing.assert_array_equal(*values)


def test_settings_that_are_assigned_are_honoured_or_refused():
    problem = detenv.load("three-state")
    agent, obs = Lookahead(problem), {"x": 0, "belief": [0.2, 0.3, 0.5]}
    agent.horizon = 5
    assert (agent.action_values(obs) == Lookahead(problem, horizon=5).action_values(obs)).all()
    for name, value in [("w_tail", 1.0), ("problem", tripwire()), ("seconds", 1.0)]:
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(agent, name, value)
    agent.horizon = 0
    with pytest.raises(ValueError, match="horizon must be at least 1"):
        agent.act(obs)


def test_the_limit_can_be_raised():
    assert Lookahead(detenv.load("radar-grid"), horizon=30, max_size=np.inf).horizon == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1, got 0"),
        ({"horizon": 2.5}, "horizon must be an integer"),
        ({"horizon": 2, "seconds": 1}, "not both"),
        ({"seconds": 0}, "seconds must be positive"),
        ({"w_tail": np.nan}, "w_tail must be a finite number"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Lookahead(tripwire(), **options)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("workers", ["threads", "fork"])
def test_one_planner_serves_threads_and_forked_workers(workers):
    problem, rng = detenv.load("radar-grid"), np.random.default_rng(0)
    agent = RecedingHorizon(problem, horizon=4)
    observations = [random_observation(rng, problem) for _ in range(40)]
    expected = [agent.action_values(obs) for obs in observations]
    if workers == "threads":
        pool = ThreadPoolExecutor(4)
    else:
        pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool:
        np.testing.assert_array_equal(list(pool.map(agent.action_values, observations)), expected)
