"""A .POMDP file as a model: T and R are the ego's MDP, and O is the adversary's sensor."""

import math
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from detenv.arrays import Csr, Floats, Ints
from detenv.formats.description import Description
from detenv.formats.errors import FilePath, blaming, located
from detenv.formats.pomdp_parser import Parser
from detenv.formats.pomdp_rows import Rows
from detenv.formats.pomdp_tokens import Tokens
from detenv.formats.text import text_blocks
from detenv.formats.wildcards import BATCH, WildcardTable
from detenv.progress import progress_bar
from detenv.worlds.limits import within_limit

_LONG = 4_000_000
"""The bytes from which a file is worth a progress bar."""


def read_pomdp(path: FilePath) -> Description:
    """The matrices in a .POMDP file. In a plain MDP, the adversary sees the state itself.

    Empty rows of T become loops, for `check_dead_ends` to judge.
    """
    with blaming(path), ExitStack() as cleanup:
        tokens = Tokens(cleanup.enter_context(closing(_blocks_with_progress(path))))
        try:
            parsed = Parser(tokens, cleanup)
        except ValueError as error:
            raise located(error, path, tokens.line) from None
        rows = {key: Rows(parsed, key, path, tokens.line) for key in parsed.tables if key != "R"}
        moves, signals = rows["T"].with_loops(), rows["O"].complete() if "O" in rows else None
        rewards = _expected_rewards(parsed.tables["R"], moves, signals)

    n_states = parsed.sets["states"].count
    settings: dict[str, Any] = {
        "transitions": _by_action(moves, n_states),
        "sensor": sparse.eye_array(n_states) if signals is None else _sensor(signals, n_states),
        "rewards": parsed.sign * rewards,
        "discount": parsed.discount,
        "start": parsed.start,
        "dead_ends": rows["T"],
    }
    settings |= {f"{kind[:-1]}_names": items.names for kind, items in parsed.sets.items()}
    return Description(settings, {"discount": (path, parsed.lines.get("discount"))})


def check_dead_ends(described: Description, terminal: Collection[int]) -> None:
    """Refuse a file that leaves a row of T empty, unless its state is `terminal`."""
    if dead_ends := described.settings.get("dead_ends"):
        dead_ends.check_empty(terminal)


def _blocks_with_progress(path: FilePath) -> Generator[str, None, None]:
    size, done = Path(path).stat().st_size, 0
    with progress_bar(f"Reading {Path(path).name}", size, shown=size > _LONG) as report:
        for block in text_blocks(path):
            yield block
            report(done := done + len(block))


def _expected_rewards(table: WildcardTable, moves: Csr, signals: Csr | None) -> Floats:
    """rewards[x, u] = Σ_x' T[u, x, x'] Σ_y O[u, x', y] R[u, x, x', y]

    A sum is skipped if R ignores its index, which is faster and leaves plain rewards exact.
    """
    n_actions, n_states = table.shape[:2]
    signals = signals if table.depends_on(3) else None
    if signals is None and not table.depends_on(2):
        expected = table.values_at(np.arange(n_actions * n_states) * math.prod(table.shape[2:]))
        return expected.reshape(n_actions, n_states).T + 0.0  # Adding 0 turns -0 into 0.
    expected = np.zeros(n_actions * n_states)
    for rows, entries, chances in _outcomes(moves, signals, math.prod(table.shape[3:])):
        expected += np.bincount(rows, chances * table.values_at(entries), len(expected))
    return expected.reshape(n_actions, n_states).T


def _outcomes(moves: Csr, signals: Csr | None, width: int) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Batches of all that can follow an (action, state): its row, the entry of R, the chance."""
    n_states = moves.shape[1]
    before = moves.indptr
    if signals is not None:
        seen = np.diff(signals.indptr).reshape(-1, n_states)
        actions = np.repeat(np.arange(len(seen)), np.diff(moves.indptr[::n_states]))
        before = np.append(0, seen[actions, moves.indices].cumsum())[moves.indptr]
        within_limit("R", int(before[-1]), "table entries")
    cuts = np.flatnonzero(np.diff(before[:-1] // BATCH, prepend=-1))
    for first, last in pairwise([*cuts, moves.shape[0]]):
        steps = moves[first:last].tocoo()
        rows = steps.row.astype(np.int64) + first
        entries, chances = (rows * n_states + steps.col) * width, steps.data
        if signals is not None:
            sights = signals[rows - rows % n_states + steps.col].tocoo()  # A row for each step.
            rows, entries = rows[sights.row], entries[sights.row] + sights.col
            chances = chances[sights.row] * sights.data
        yield rows, entries, chances


def _by_action(matrix: Csr, n_states: int) -> list[Csr]:
    return [matrix[first : first + n_states] for first in range(0, matrix.shape[0], n_states)]


def _sensor(signals: Csr, n_states: int) -> Csr | list[Csr]:
    """[X, Y] if every action has the same sensor, else [U, X, Y]."""
    first, *others = layers = _by_action(signals, n_states)
    return layers if any((layer != first).nnz for layer in others) else first
