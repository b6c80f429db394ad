import copy
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import detenv
from tests.reference import CASES, Reference, problem_of
from tests.strategies import problems

GOOD = {
    "transitions": [[[0.9, 0.1], [0.3, 0.7]], [[0.2, 0.8], [0.5, 0.5]], [[1, 0], [1, 0]]],
    "sensor": [[0.6, 0.3, 0.1], [0.0, 0.5, 0.5]],
    "rewards": [[1, 0, 0], [0, 2, 0]],
    "discount": 0.9,
}


def build(**changes):
    return detenv.Model(**GOOD | changes)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_nominal_solution_matches_the_reference_cases(case):
    nominal = problem_of(case).model.nominal
    np.testing.assert_allclose(nominal.values, case["nominal_values"], rtol=0, atol=1e-9)
    assert nominal.policy.tolist() == case["nominal_policy"]


@given(problems(most_states=8))
def test_nominal_values_match_plain_iteration(problem):
    expected = Reference(problem).nominal_values()
    np.testing.assert_allclose(problem.model.nominal.values, expected, rtol=0, atol=1e-11)


def test_a_periodic_chain_with_a_discount_near_one_is_solved_exactly():
    discount = 0.99999
    model = detenv.Model([[[0, 1], [1, 0]], np.eye(2)], np.eye(2), [[3, 1], [0, 1]], discount)
    expected = np.array([3, 3 * discount]) / (1 - discount**2)
    np.testing.assert_allclose(model.nominal.values, expected, rtol=1e-10)


def test_the_lowest_of_nearly_equal_actions_wins():
    model = detenv.Model(np.ones((3, 1, 1)), [[1]], [[0, 1, 1 + 1e-10]], 0.5)
    assert model.nominal.policy.tolist() == [1]


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        lambda layers: np.array(layers, np.float32),
        lambda layers: [sparse.csr_matrix(layer) for layer in layers],
        lambda layers: tuple(sparse.coo_array(layer) for layer in layers),
    ],
)
def test_every_form_of_array_gives_the_same_model(convert):
    model = build(transitions=convert(GOOD["transitions"]), sensor=sparse.csc_array(GOOD["sensor"]))
    np.testing.assert_allclose([m.toarray() for m in model.transitions], GOOD["transitions"], 1e-7)
    np.testing.assert_allclose(model.sensor.toarray(), GOOD["sensor"])


def test_rounded_rows_are_renormalised_without_touching_the_input():
    sensor = sparse.csr_array([[0.3333, 0.3333, 0.3333], [0, 0.5, 0.5]])
    assert build(sensor=sensor).sensor[0, 0] == pytest.approx(1 / 3, abs=1e-15)
    assert sensor[0, 0] == 0.3333


def test_terminal_states_absorb_and_earn_nothing():
    model = build(terminal=["end"], state_names=["begin", "end"])
    assert [matrix.toarray()[1].tolist() for matrix in model.transitions] == [[0, 1]] * 3
    assert model.rewards[1].tolist() == [0, 0, 0]
    assert model.nominal.values[1] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": np.eye(2)}, "transitions must have shape [U, X, X], got (2, 2)"),
        ({"transitions": np.ones((3, 2, 4))}, "transitions[0] has shape (2, 4)"),
        ({"transitions": [[[1, 0], [1]]]}, "rows of equal length"),
        ({"transitions": np.swapaxes(GOOD["transitions"], 1, 2)}, "row 0 sums to 1.2, not 1; its"),
        ({"sensor": np.transpose(GOOD["sensor"])}, "pass its transpose"),
        ({"sensor": [[1, 0], [0.5, 0.4]], "state_names": ["a", "b"]}, "row 1 ('b') sums to 0.9,"),
        ({"sensor": [[1, 0], [np.nan, 1]]}, "sensor row 1, column 0 is NaN"),
        ({"sensor": [[1, 0], [1.5, -0.5]]}, "sensor row 1, column 1 is negative"),
        ({"sensor": [[1, 0], [1e308, 1e308]]}, "sensor row 1 sums to inf"),
        ({"sensor": [GOOD["sensor"]] * 2}, "sensor has 2 actions, but transitions has 3"),
        ({"sensor": "radar"}, "sensor must be an array of numbers"),
        ({"rewards": np.zeros((3, 2))}, "(2, 3), got (3, 2); pass its transpose"),
        ({"rewards": [[0, 0, 0], [0, 0, np.inf]]}, "rewards[1, 2] is inf"),
        ({"rewards": np.full((2, 3), 1e308)}, "rewards[0, 0] is 1e+308"),
        ({"discount": 1}, "discount must lie strictly between 0 and 1, got 1"),
        ({"discount": np.nan}, "discount must be a finite number"),
        ({"start": [0.5, 0.6]}, "start sums to 1.1"),
        ({"start": [1]}, "start must have shape (2,)"),
        ({"terminal": [2]}, "terminal state must be in 0..1, got 2"),
        ({"terminal": [False, True]}, "terminal state must be an integer"),
        ({"action_names": ["a", "b"]}, "action_names has 2 names where 3 are needed"),
        ({"state_names": ["a", "a"]}, "state_names holds 'a' twice"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        build(**changes)


@pytest.mark.parametrize(
    "clone", [lambda p: p, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_problems_are_immutable_and_survive_copying(clone):
    original = detenv.Problem(build(), w_detection=0.7)
    original.action_mask(0, [0.5, 0.5])
    problem = clone(original)
    assert problem.surprise_cost == pytest.approx(7)
    assert problem.adversary.model is problem.model
    np.testing.assert_array_equal(
        problem.adversary.update([1, 0], 1), original.adversary.update([1, 0], 1)
    )
    with pytest.raises(AttributeError, match="immutable"):
        problem.w_detection = 1
    model = problem.model
    for array in (model.rewards, model.sensor.data, model.nominal.values, problem.adversary.policy):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_huge_sparse_model_is_never_made_dense():
    n = 200_000  # A dense X × X array would take 320 GB.
    ahead = sparse.csr_array((np.ones(n), (np.arange(n), np.minimum(np.arange(n) + 1, n - 1))))
    model = detenv.Model([ahead], sparse.eye_array(n), np.full((n, 1), -1), 0.5, terminal=[n - 1])
    assert model.nominal.values[[0, -3, -1]] == pytest.approx([-2, -1.5, 0])
    assert detenv.Adversary(model).update(model.start, 7)[7] == pytest.approx(1)


@pytest.mark.parametrize("argument", ["transitions", "sensor", "sensors", "exposure", "policy"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array, sparse.csr_matrix])
@pytest.mark.parametrize("indices", [[1, 2], [0, 10**9], [-1, 0]])
def test_sparse_indices_out_of_range_are_refused(argument, kind, indices):
    wrong = kind(([1.0, 1.0], indices, [0, 1, 2]), shape=(2, 2))
    model = detenv.Model([np.eye(2)] * 2, np.eye(2), np.zeros((2, 2)), 0.9)
    given = {argument: [wrong] * 2 if argument in ("transitions", "sensors") else wrong}
    with pytest.raises(ValueError, match=f"{argument}.* indices out of range"):
        detenv.load(model, **given)
