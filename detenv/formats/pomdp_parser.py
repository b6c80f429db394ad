"""The grammar of Cassandra's .POMDP format: headers, a start clause, then T, O and R statements."""

import math
from contextlib import ExitStack, closing

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Floats, Ints
from detenv.formats.pomdp_entries import EntryRuns
from detenv.formats.pomdp_items import Items, read_items, suggestion
from detenv.formats.pomdp_tokens import END, Tokens
from detenv.formats.rounding import sums_to_one
from detenv.formats.text import NUMBER, is_count, quoted
from detenv.formats.wildcards import ANY, WildcardTable
from detenv.kernels.filter import ROUNDING
from detenv.worlds.limits import within_limit

_SETS = ("states", "actions", "observations")
_HEADERS = ("discount", "values", *_SETS, "start")
_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}
_SIGNS = {"reward": 1, "rewards": 1, "cost": -1, "costs": -1}


class Parser:
    """Reads `tokens` into the attributes below. A fault is a `ValueError` at `tokens.line`.

    Attributes:
        discount: None if the file gives none.
        sign: -1 if the numbers in R are costs.
        sets: by header. A plain MDP has no "observations".
        start: [X].
        tables: "T", "R" and, with observations, "O". `cleanup` closes them.
        lines: where each header is.
    """

    def __init__(self, tokens: Tokens, cleanup: ExitStack) -> None:
        self._tokens = tokens
        self.discount: float | None = None
        self.sign = 1
        self.sets: dict[str, Items] = {}
        self.lines: dict[str, int] = {}

        while tokens.peek() not in (*_AXES, END):
            self._header()
        for key in ("states", "actions"):
            if key not in self.sets:
                raise ValueError(f"the header '{key}:' is missing")
        n_states = self.sets["states"].count
        within_limit("T", n_states * self.sets["actions"].count, "table entries")
        if "start" not in self.lines:
            self.start = np.full(n_states, 1 / n_states)
        self._axes = {
            letter: [self.sets[key] for key in keys if key in self.sets]
            for letter, keys in _AXES.items()
            if letter != "O" or "observations" in self.sets
        }
        self.tables: dict[str, WildcardTable] = {}
        for letter, axes in self._axes.items():
            table = WildcardTable(letter, tuple(axis.count for axis in axes))
            self.tables[letter] = cleanup.enter_context(closing(table))
        runs = EntryRuns(self.tables, self._axes)
        while tokens.peek() != END:
            if not runs.read(tokens):
                self._statement()

    def _header(self) -> None:
        tokens = self._tokens
        key = tokens.take("a header")
        if key not in _HEADERS:
            raise _unexpected(key, (*_HEADERS, *_AXES))
        if key in self.lines:
            raise ValueError(f"'{key}' was already given on line {self.lines[key]}")
        self.lines[key] = tokens.line
        if key == "start":
            self.start = self._start()
            return
        tokens.colon_after(key)
        if key == "discount":
            self.discount = tokens.number()
        elif key == "values":
            self.sign = _SIGNS[checks.choice("kind of values", tokens.take("'reward'"), _SIGNS)]
        else:
            self.sets[key] = read_items(tokens, key)

    def _start(self) -> Floats:
        tokens = self._tokens
        if "states" not in self.sets:
            raise ValueError("start must come after the header 'states:'")
        states = self.sets["states"]
        included = tokens.skip("include")
        excluded = not included and tokens.skip("exclude")
        tokens.colon_after("start")
        if not (included or excluded):
            if tokens.skip("uniform"):
                return np.full(states.count, 1 / states.count)
            word = tokens.peek()
            is_lone = not NUMBER.fullmatch(tokens.peek(1))
            is_state = is_count(word) or word in (states.names or ())
            is_index = is_lone and is_state and (states.count > 1 or states.find(word) == 0)
            if tokens.at_number() and not is_index:
                return self._start_vector(states.count)
        listed = [states.index(tokens.take("a state"))]
        while not tokens.at_clause():
            listed.append(states.index(tokens.take("a state")))
        kept = np.isin(np.arange(states.count), listed, invert=excluded)
        if not kept.any():
            raise ValueError("start excludes every state")
        return kept / np.count_nonzero(kept)

    def _start_vector(self, n_states: int) -> Floats:
        vector = np.zeros(n_states)
        states, chances, _ = self._tokens.numbers(n_states, probability=True)
        vector[states] = chances
        if abs(vector.sum() - 1) > ROUNDING and sums_to_one(chances, n_states):
            vector /= vector.sum()
        return probabilities.distribution("start", vector, n_states)

    def _statement(self) -> None:
        tokens = self._tokens
        letter = tokens.take("a statement")
        if letter in _HEADERS:
            raise ValueError(f"'{letter}' must come before the first T, O or R")
        if letter not in _AXES:
            raise _unexpected(letter, tuple(_AXES))
        if letter not in self.tables:
            raise ValueError("O needs the header 'observations:'")
        table, axes = self.tables[letter], self._axes[letter]
        tokens.colon_after(letter)
        prefix = [self._index(axes[0])]
        while len(prefix) < len(axes) and tokens.skip(":"):
            prefix.append(self._index(axes[len(prefix)]))
        if len(prefix) < len(axes):
            self._block(table, prefix)
            return
        # POMDPFiles.jl writes a colon too many, and AI-Toolbox gives an MDP's R an observation.
        if tokens.skip(":") and letter == "R" and "O" not in self.tables:
            self._unused_observation()
        table.fill(prefix, tokens.number(probability=letter != "R"), tokens.line)

    def _unused_observation(self) -> None:
        tokens = self._tokens
        if tokens.skip("*"):
            tokens.skip(":")
        elif tokens.peek() not in ("+", "-") and NUMBER.fullmatch(tokens.peek(1)):
            raise ValueError("R names an observation: write *, or the header 'observations:'")

    def _index(self, items: Items) -> int:
        word = self._tokens.take(f"one of the {items.kind}")
        return ANY if word == "*" else items.index(word)

    def _block(self, table: WildcardTable, prefix: list[int]) -> None:
        """A row or a matrix, which replaces all that `prefix` covers."""
        tokens, shape = self._tokens, table.shape[len(prefix) :]
        if len(shape) > 2:
            raise ValueError("R needs at least an action and a state before its numbers")
        if table.name != "R" and tokens.skip("uniform"):
            table.fill(prefix, 1 / shape[-1], tokens.line)
            return
        if table.name != "R" and shape == (shape[0], shape[0]) and tokens.skip("identity"):
            at: Ints = np.arange(shape[0]) * (shape[0] + 1)
            values, lines = np.ones(len(at)), np.full(len(at), tokens.line)
        elif table.name == "T" and len(shape) == 1 and tokens.skip("reset"):
            at = np.flatnonzero(self.start)
            values, lines = self.start[at], np.full(len(at), tokens.line)
        else:
            at, values, lines = tokens.numbers(math.prod(shape), probability=table.name != "R")
        table.fill(prefix, 0.0, tokens.line if len(lines) == 0 else lines[0])
        table.fill_block(prefix, at, values, lines)


def _unexpected(word: str, keywords: tuple[str, ...]) -> ValueError:
    if NUMBER.fullmatch(word):
        return ValueError(f"{quoted(word)} is a number too many for what comes before it")
    hint = suggestion(word, keywords)
    return ValueError(f"found {quoted(word)}{hint} where one of {', '.join(keywords)} should be")
