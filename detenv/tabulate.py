"""Lay out a model and an adversary's policy as the tables that the kernels read."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from detenv.arrays import Csr, Floats, Ints
from detenv.joint import Joint
from detenv.kernels.filter import FLOOR, Filter
from detenv.kernels.sparse import Sparse, interleave
from detenv.kernels.tracking import Factors, Tracker
from detenv.model import Model


class Dynamics(NamedTuple):
    moves: Sparse  # [(x, u), a]: the true transitions
    tracker: Tracker


def tabulate_dynamics(model: Model, policy: Floats) -> Dynamics:
    """For an adversary who expects `policy`, [X, U]."""
    joint, n_signals = model.joint, len(model.joint.rows)
    pairs, arrival, restart = np.unique(
        np.arange(model.n_states)[:, None] * n_signals + joint.signal,
        return_inverse=True,
        return_counts=True,
    )
    state, signal = np.array(np.divmod(pairs, n_signals), np.uint32)
    moves = _moves(model, arrival.reshape(joint.signal.shape))
    actors = np.repeat(np.arange(model.n_states), model.n_actions)
    expected = _floored(_scatter(policy.ravel(), actors, model.n_states))
    onward = Sparse.of(_floored(expected @ moves))
    tracker = Tracker(_factors(joint), onward, state, signal, restart.astype(np.float64))
    return Dynamics(Sparse.of(moves), tracker)


def tabulate_filter(tracker: Tracker, sensor: Csr, like: Filter | None = None) -> Filter:
    """The filter for the observations in `sensor`, [c, Y]. It shares what it can with `like`."""
    n_arrivals, n_signals = len(tracker.state), sensor.shape[0]
    evidence = sensor.T @ np.bincount(tracker.signal, tracker.restart, n_signals)
    return Filter(
        chain=like.chain if like else Sparse.of(tracker.onward.csr(n_arrivals).T),
        sensor=Sparse.of(sensor),
        squared_sensor=Sparse.of(sensor.power(2)),
        emitters=Sparse.of(sensor.T),
        members=like.members
        if like
        else Sparse.of(_scatter(np.ones(n_arrivals), tracker.signal, n_signals)),
        state=tracker.state,
        restart=tracker.restart,
        restart_scale=np.divide(1, evidence, out=np.zeros(len(evidence)), where=evidence > 0),
    )


def _factors(joint: Joint) -> Factors:
    shapes = np.array([table.shape for table in joint.tables], np.int64).reshape(-1, 2)
    first_rows, first_columns = (shapes.cumsum(axis=0) - shapes).T
    tables = sparse.block_diag(joint.tables or [[[1.0]]], format="csr")
    emitters = Sparse.of(tables.T)
    return Factors(
        rows=(joint.rows + first_rows).astype(np.uint32),
        tables=Sparse.of(tables),
        logs=emitters._replace(values=np.log(emitters.values)),
        offsets=first_columns - joint.lowest,
        listed=joint.count is not None,
    )


def _moves(model: Model, arrival: Ints) -> Csr:
    """The transitions, with each next state x' renamed to its arrival, `arrival[x', u]`."""
    arrival = np.broadcast_to(arrival, (model.n_states, model.n_actions))
    shape = (model.n_states, arrival.max() + 1)
    renamed = [
        sparse.csr_array((matrix.data, arrival[matrix.indices, u], matrix.indptr), shape=shape)
        for u, matrix in enumerate(model.transitions)
    ]
    return _floored(interleave(renamed))


def _scatter(values: Floats, rows: Ints, height: int) -> Csr:
    """The matrix whose column k holds `values[k]` in row `rows[k]`."""
    return sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(height, len(rows)))


def _floored(matrix: Csr) -> Csr:
    matrix.eliminate_zeros()
    np.maximum(matrix.data, FLOOR, out=matrix.data)
    return matrix
