"""Random problems for the property tests."""

import numpy as np
from hypothesis import strategies as st

import detenv

seeds = st.integers(0, 2**32 - 1)


def random_rows(rng, shape, density):
    """Distributions along the last axis, with zeros in all but about `density` of the entries."""
    kept = rng.random(shape) < density
    np.put_along_axis(kept, rng.integers(shape[-1], size=(*shape[:-1], 1)), True, axis=-1)
    rows = kept * rng.uniform(0.05, 1, shape)
    return rows / rows.sum(axis=-1, keepdims=True)


def random_observation(rng, problem):
    n_states = problem.model.n_states
    belief = random_rows(rng, (n_states,), rng.choice([0.3, 1.0]))
    return {"x": int(rng.integers(n_states)), "belief": belief}


def random_exposure(rng, n_states):
    """Keywords for `Problem`: none, secrets or a matrix."""
    labels, shape = rng.integers(3, size=n_states), (n_states, n_states)
    secrets = [np.flatnonzero(labels == label) for label in np.unique(labels)[:2]]
    matrix = rng.random(shape) * (rng.random(shape) < 0.5)
    return [{}, {}, {"secrets": secrets}, {"exposure": matrix}][rng.integers(4)]


def problems(**options):
    return seeds.map(lambda seed: random_problem(seed, **options))


def random_problem(
    seed,
    *,
    most_states=5,
    n_states=None,
    dense_sensor=False,
    w_detection=None,
    discount=0.9,
    exposures=False,
):
    rng = np.random.default_rng(seed)
    few_states, n_actions, n_observations = (
        rng.choice(np.arange(1, most + 1), p=np.arange(1, most + 1) / sum(range(most + 1)))
        for most in (most_states, 3, 4)
    )
    n_states = n_states or few_states
    sparser = min(1.0, 5 / n_states)  # Or no large model would ever prohibit an action.
    layers = (n_actions,) if rng.random() < 0.3 else ()
    sensor_density = 1.0 if dense_sensor else rng.choice([0.1, 0.3, 0.5, 1.0])
    sensor = random_rows(rng, (*layers, n_states, n_observations), sensor_density)
    if rng.random() < 0.3:  # States that look alike take a path of their own through the filter.
        sensor[..., 0, :] = sensor[..., -1, :]
    model = detenv.Model(
        random_rows(rng, (n_actions, n_states, n_states), sparser * rng.choice([0.1, 0.3, 0.6])),
        sensor,
        rng.normal(size=(n_states, n_actions)).round(1),
        discount,
        start=random_rows(rng, (n_states,), 0.5),
        terminal=[n_states - 1] if n_states > 2 and rng.random() < 0.4 else [],
    )
    options = [{}, {}, {"ties": "uniform"}, {"temperature": 0.5}]
    options.append({"prior": random_rows(rng, (n_states,), 0.3)})
    return detenv.Problem(
        model,
        w_nominal=rng.choice([0.0, 0.5, 1.0]),
        w_detection=rng.choice([-1.0, 0.3, 1.0]) if w_detection is None else w_detection,
        adversary=detenv.Adversary(model, **options[rng.integers(len(options))]),
        surprise_cost=[None, 0.5][rng.integers(2)],
        **random_exposure(rng, n_states) if exposures else {},
    )


def tripwire():
    """Two states and a perfect sensor. The adversary expects the ego to stay where it is."""
    stay, swap = np.eye(2), np.eye(2)[::-1]
    model = detenv.Model(
        [stay, swap],
        np.eye(2),
        [[1, 0], [1, 0]],
        0.9,
        start=[1, 0],
        state_names=["home", "away"],
        action_names=["stay", "swap"],
    )
    return detenv.Problem(model)
