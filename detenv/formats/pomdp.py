"""A .POMDP file as a model: T and R are the ego's MDP, and O is the adversary's sensor."""

from typing import Any

import numpy as np
from scipy import sparse

from detenv.arrays import Csr, Floats
from detenv.formats.description import Description
from detenv.formats.errors import FileError, FilePath, blaming, located
from detenv.formats.pomdp_parser import Parser
from detenv.formats.pomdp_tokens import Tokens
from detenv.formats.text import read_text
from detenv.formats.wildcards import WildcardTable
from detenv.kernels.filter import ROUNDING
from detenv.probabilities import label
from detenv.worlds.limits import within_limit


def read_pomdp(path: FilePath) -> Description:
    """The matrices in a .POMDP file. In a plain MDP, the adversary sees the state itself."""
    tokens = Tokens(read_text(path))
    try:
        parsed = Parser(tokens)
    except ValueError as error:
        raise located(error, path, tokens.line) from None

    n_states = parsed.sets["states"].count
    with blaming(path):
        moves = _distributions(parsed, "T", path, tokens.line)
        signals = _distributions(parsed, "O", path, tokens.line) if "O" in parsed.tables else None
        rewards = _expected_rewards(parsed.tables["R"], moves, signals)
    settings: dict[str, Any] = {
        "transitions": _by_action(moves, n_states),
        "sensor": sparse.eye_array(n_states) if signals is None else _sensor(signals, n_states),
        "rewards": parsed.sign * rewards,
        "discount": parsed.discount,
        "start": parsed.start,
    }
    settings |= {f"{kind[:-1]}_names": items.names for kind, items in parsed.sets.items()}
    return Description(settings, {"discount": (path, parsed.lines.get("discount"))})


def _distributions(parsed: Parser, letter: str, path: FilePath, last_line: int) -> Csr:
    """T or O with a row for each (action, state), checked and renormalised."""
    table = parsed.tables[letter]
    n_actions, n_states, width = table.shape
    u, x, column = points = table.support()
    matrix = sparse.csr_array(
        (table.values_at(points), (u * n_states + x, column)), shape=(n_actions * n_states, width)
    )
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    for row in np.flatnonzero(np.abs(sums - 1) > ROUNDING).tolist():
        u, x = divmod(row, n_states)
        line = table.lines_at(np.array(np.broadcast_arrays(u, x, np.arange(width)))).max()
        action, state = (
            label(u, parsed.sets["actions"].names),
            label(x, parsed.sets["states"].names),
        )
        fault = f"sums to {sums[row]:.6g}, not 1" if line else "is missing: is the file truncated?"
        cause = f"the row of {letter} for action {action} and state {state} {fault}"
        raise FileError(path, int(line) or last_line, cause)
    matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
    return matrix


def _expected_rewards(table: WildcardTable, moves: Csr, signals: Csr | None) -> Floats:
    """rewards[x, u] = Σ_x' T[u, x, x'] Σ_y O[u, x', y] R[u, x, x', y]

    A sum is skipped if R ignores its index, which is faster and leaves plain rewards exact.
    """
    n_actions, n_states = table.shape[:2]
    by_observation = signals is not None and table.depends_on(3)
    rows = np.arange(n_actions * n_states)
    next_x, y, chance = np.zeros_like(rows), 0, np.ones(len(rows))
    if by_observation or table.depends_on(2):
        steps = moves.tocoo()
        rows, next_x, chance = steps.row, steps.col, steps.data
    if signals is not None and by_observation:
        arrivals = rows - rows % n_states + next_x
        within_limit("R", int(np.diff(signals.indptr)[arrivals].sum()), "table entries")
        seen = signals[arrivals].tocoo()  # A row for each step.
        rows, next_x, y = rows[seen.row], next_x[seen.row], seen.col
        chance = chance[seen.row] * seen.data
    points = np.broadcast_arrays(*np.divmod(rows, n_states), next_x, y)[: len(table.shape)]
    expected = np.bincount(rows, chance * table.values_at(np.array(points)))
    return expected.astype(np.float64).reshape(n_actions, n_states).T


def _by_action(matrix: Csr, n_states: int) -> list[Csr]:
    return [matrix[first : first + n_states] for first in range(0, matrix.shape[0], n_states)]


def _sensor(signals: Csr, n_states: int) -> Csr | list[Csr]:
    """[X, Y] if every action has the same sensor, else [U, X, Y]."""
    first, *others = layers = _by_action(signals, n_states)
    return layers if any((layer != first).nnz for layer in others) else first
