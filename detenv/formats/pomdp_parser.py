"""The grammar of Cassandra's .POMDP format: headers, a start clause, then T, O and R statements."""

import difflib
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detenv import checks, probabilities
from detenv.arrays import Floats, Ints
from detenv.formats.pomdp_tokens import END, Tokens
from detenv.formats.text import NUMBER, is_count, quoted
from detenv.formats.wildcards import ANY, WildcardTable
from detenv.worlds.limits import within_limit

_SETS = ("states", "actions", "observations")
_HEADERS = ("discount", "values", *_SETS, "start")
_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}
_KEYWORDS = {*_HEADERS, *_AXES, "include", "exclude", "uniform", "identity", "reset"}
_SIGNS = {"reward": 1, "rewards": 1, "cost": -1, "costs": -1}
_NAME = re.compile(r"[^\W\d][\w.-]*")


@dataclass(frozen=True)
class Items:
    """The states, actions or observations."""

    kind: str
    count: int
    names: tuple[str, ...] | None = None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names or ())}

    def index(self, word: str) -> int:
        """The item with this name or position."""
        if word in self._positions:
            return self._positions[word]
        if is_count(word):
            return checks.integer(f"an index of the {self.kind}", int(word), below=self.count)
        hint = _suggestion(word, self._positions)
        raise ValueError(f"{quoted(word)} is not one of the {self.kind}{hint}")


class Parser:
    """Reads `tokens` into the attributes below. A fault is a `ValueError` at `tokens.line`.

    Attributes:
        discount: None if the file gives none.
        sign: -1 if the numbers in R are costs.
        sets: by header. A plain MDP has no "observations".
        start: [X].
        tables: "T", "R" and, with observations, "O".
        lines: where each header is.
    """

    def __init__(self, tokens: Tokens) -> None:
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
        self.tables = {
            letter: WildcardTable(letter, tuple(axis.count for axis in axes))
            for letter, axes in self._axes.items()
        }
        while tokens.peek() != END:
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
            self.sets[key] = self._items(key)

    def _items(self, kind: str) -> Items:
        tokens = self._tokens
        if is_count(tokens.peek()):
            count = checks.integer(kind, int(tokens.take("a count")), least=1)
            return Items(kind, within_limit("the header", count, kind))
        names: dict[str, None] = {}
        while not names or not self._list_is_over():
            name = tokens.take(f"the {kind}")
            if name in _KEYWORDS:
                raise ValueError(f"expected one of the {kind}, found the keyword {name!r}")
            if not _NAME.fullmatch(name):
                raise ValueError(f"expected a count or names of the {kind}, found {quoted(name)}")
            if name in names:
                raise ValueError(f"the {kind} hold {name!r} twice")
            names[name] = None
        return Items(kind, within_limit("the header", len(names), kind), tuple(names))

    def _list_is_over(self) -> bool:
        word, following = self._tokens.peek(), self._tokens.peek(1)
        is_start_list = word == "start" and following in ("include", "exclude")
        return word == END or following == ":" or is_start_list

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
            is_lone_count = is_count(tokens.peek()) and not NUMBER.fullmatch(tokens.peek(1))
            is_index = is_lone_count and (states.count > 1 or tokens.peek() == "0")
            if tokens.at_number() and not is_index:
                vector, _ = self._numbers(states.count, tokens.probability)
                return probabilities.distribution("start", vector, states.count)
        listed = [states.index(tokens.take("a state"))]
        while not self._list_is_over():
            listed.append(states.index(tokens.take("a state")))
        kept = np.isin(np.arange(states.count), listed, invert=excluded)
        if not kept.any():
            raise ValueError("start excludes every state")
        return kept / np.count_nonzero(kept)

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
        read = tokens.number if letter == "R" else tokens.probability
        if len(prefix) == len(axes):
            tokens.skip(":")  # POMDPFiles.jl writes one too many.
            table.fill(prefix, read(), tokens.line)
        else:
            self._block(table, prefix, read)

    def _index(self, items: Items) -> int:
        word = self._tokens.take(f"one of the {items.kind}")
        return ANY if word == "*" else items.index(word)

    def _block(self, table: WildcardTable, prefix: list[int], read: Callable[[], float]) -> None:
        """A row or a matrix, which replaces all that `prefix` covers."""
        tokens, shape = self._tokens, table.shape[len(prefix) :]
        if len(shape) > 2:
            raise ValueError("R needs at least an action and a state before its numbers")
        if table.name != "R" and tokens.skip("uniform"):
            table.fill(prefix, 1 / shape[-1], tokens.line)
            return
        if table.name != "R" and shape == (shape[0], shape[0]) and tokens.skip("identity"):
            points: Ints = np.array(np.diag_indices(shape[0]))
            values, lines = np.ones(shape[0]), np.full(shape[0], tokens.line)
        else:
            if table.name == "T" and len(shape) == 1 and tokens.skip("reset"):
                block, block_lines = self.start, np.full(shape, tokens.line)
            else:
                block, block_lines = self._numbers(math.prod(shape), read)
            points = np.array(block.reshape(shape).nonzero())
            values, lines = block[block != 0], block_lines[block != 0]
        table.fill(prefix, 0.0, tokens.line if len(lines) == 0 else lines[0])
        table.assign(prefix, points, values, lines)

    def _numbers(self, count: int, read: Callable[[], float]) -> tuple[Floats, Ints]:
        """`count` numbers, and the line of each."""
        tokens = self._tokens
        values: list[float] = []
        lines: list[int] = []
        while len(values) < count:
            if self._list_is_over():
                hint = ": is the file truncated?" if tokens.peek() == END else ""
                raise ValueError(f"found {len(values)} of the {count} numbers needed{hint}")
            values.append(read())
            lines.append(tokens.line)
        return np.array(values), np.array(lines)


def _unexpected(word: str, keywords: tuple[str, ...]) -> ValueError:
    if NUMBER.fullmatch(word):
        return ValueError(f"{quoted(word)} is a number too many for what comes before it")
    hint = _suggestion(word, keywords)
    return ValueError(f"found {quoted(word)}{hint} where one of {', '.join(keywords)} should be")


def _suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word, known, n=1)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""
