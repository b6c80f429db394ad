"""Lay out a model, an adversary and a problem as the tables that the kernels read."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from detenv.arrays import Csr, Floats, Ints
from detenv.kernels.filter import FLOOR, Filter
from detenv.kernels.rules import Rules, Weights
from detenv.kernels.sparse import Sparse, interleave

if TYPE_CHECKING:
    from detenv.model import Model
    from detenv.problem import Problem


def tabulate_filter(model: Model, policy: Floats) -> Filter:
    """The filter of an adversary who expects `policy`, [X, U]."""
    layers = model.sensor if model.sensor_depends_on_action else [model.sensor]
    sensor, signal_of_row = _distinct_rows(interleave(layers))
    sensor, n_signals = _floored(sensor), sensor.shape[0]

    state_of_row = np.repeat(np.arange(model.n_states), len(layers))
    pairs, arrival_of_row, restart = np.unique(
        state_of_row * n_signals + signal_of_row, return_inverse=True, return_counts=True
    )
    state, signal = np.divmod(pairs, n_signals)
    members = _scatter(np.ones(len(pairs)), signal, n_signals)
    moves = _moves(model, arrival_of_row.reshape(model.n_states, len(layers)))

    actors = np.repeat(np.arange(model.n_states), model.n_actions)
    expected = _floored(_scatter(policy.ravel(), actors, model.n_states))
    restart_evidence = sensor.T @ (members @ restart)
    return Filter(
        moves=Sparse.of(moves),
        chain=Sparse.of(_floored((expected @ moves).T.tocsr())),
        sensor=Sparse.of(sensor),
        squared_sensor=Sparse.of(sensor.power(2)),
        emitters=Sparse.of(sensor.T),
        members=Sparse.of(members),
        state=state.astype(np.uint32),
        signal=signal.astype(np.uint32),
        restart=restart.astype(np.float64),
        restart_scale=np.divide(
            1, restart_evidence, out=np.zeros(model.n_observations), where=restart_evidence > 0
        ),
    )


def tabulate_rules(problem: Problem) -> Rules:
    """The rules of `problem`."""
    model, tables = problem.model, problem.adversary.tables
    moves = tables.moves.csr(len(tables.state))
    any_action = sum(moves[u :: model.n_actions] for u in range(model.n_actions))
    reachable = np.diff(sparse.csr_array(any_action).indptr)
    expected = np.bincount(tables.chain.columns, minlength=model.n_states)
    emitter_counts = np.diff(tables.emitters.starts)
    return Rules(
        filter=tables,
        rewards=model.rewards,
        nominal=model.nominal.action_values,
        tie=model.nominal.tolerance,
        terminal=np.isin(np.arange(model.n_states), model.terminal),
        covered=expected == reachable,
        unsurprisable=bool(np.isin(emitter_counts, (0, len(tables.sensor.starts) - 1)).all()),
        discount=model.discount,
        weights=Weights(problem.w_nominal, problem.w_detection, problem.surprise_cost),
    )


def _distinct_rows(matrix: Csr) -> tuple[Csr, Ints]:
    """The distinct rows, and which of them each row is."""
    seen: dict[bytes, int] = {}
    starts = matrix.indptr.tolist()
    firsts = [
        seen.setdefault(matrix.indices[a:b].tobytes() + matrix.data[a:b].tobytes(), row)
        for row, (a, b) in enumerate(pairwise(starts))
    ]
    distinct, which = np.unique(firsts, return_inverse=True)
    return matrix[distinct], which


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
