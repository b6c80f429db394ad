"""The states, actions or observations of a .POMDP file: a count, or a list of names."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from detenv import checks
from detenv.formats.pomdp_tokens import Tokens
from detenv.formats.text import NUMBER, UNDECODABLE, is_count, quoted
from detenv.worlds.limits import within_limit

_RESERVED = ("discount", "values", "states", "actions", "observations", "uniform")
_OPENERS = ("start", "T", "O", "R")
"""Good names, except at the head of a line, where they open a clause that has lost its colon."""

_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}|<[^<>]*>")
_NOT_IN_A_NAME = re.compile(r"[,;:*()\[\]{}]|^(//|%)")


@dataclass(frozen=True)
class Items:
    """The set that the header `kind` gives."""

    kind: str
    count: int
    names: tuple[str, ...] | None = None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names or ())}

    @cached_property
    def _has_indices(self) -> bool:
        """Where some names are numbers, a number is only ever a name."""
        return not any(map(is_count, self._positions))

    def find(self, word: str) -> int | None:
        """The item with this name or position, if there is one."""
        if self._has_indices and is_count(word):
            return int(word) if int(word) < self.count else None
        return self._positions.get(word)

    def index(self, word: str) -> int:
        """The item with this name or position."""
        if (position := self.find(word)) is not None:
            return position
        if self._has_indices and is_count(word):
            checks.integer(f"an index of the {self.kind}", int(word), below=self.count)
        hint = suggestion(word, self._positions)
        raise ValueError(f"{quoted(word)} is not one of the {self.kind}{hint}")


def read_items(tokens: Tokens, kind: str) -> Items:
    """What follows the header `kind` and its colon."""
    first = _name(tokens, kind)
    if NUMBER.fullmatch(first) and tokens.at_clause():
        if not is_count(first):
            raise ValueError(f"expected a count or names of the {kind}, found {quoted(first)}")
        count = checks.integer(kind, int(first), least=1)
        return Items(kind, within_limit("the header", count, kind))
    could_be_count = is_count(first) and int(first) > 0
    if could_be_count and not tokens.at_number():
        stray = quoted(tokens.take("a header"))
        raise ValueError(
            f"{stray} follows the count of the {kind}: write a count or names, not both, and a "
            "colon after each header"
        )
    names = {first: None}
    while not tokens.at_clause():
        line, name = tokens.line, _name(tokens, kind)
        opens_line = tokens.line > line
        if opens_line and name in _OPENERS:
            raise ValueError(
                f"expected a colon after {name}; if it is one of the {kind}, rename it"
            )
        is_complete = (could_be_count and len(names) == 1) or not NUMBER.fullmatch(first)
        if opens_line and is_complete and NUMBER.fullmatch(name):
            raise ValueError(
                f"numbers follow the {kind}: is 'start:' missing? If they are names, write them "
                "on one line"
            )
        if name in names:
            raise ValueError(f"the {kind} hold {name!r} twice")
        names[name] = None
    return Items(kind, within_limit("the header", len(names), kind), tuple(names))


def _name(tokens: Tokens, kind: str) -> str:
    """Exporters write whatever `str` gives, such as 3, cell(0,1) or <a,b>."""
    name = bare = tokens.take(f"the {kind}")
    if name in _RESERVED or (name in _OPENERS and tokens.peek() == ":"):
        raise ValueError(
            f"expected one of the {kind}, found the keyword {name!r}; if it is a name, rename it"
        )
    while _BRACKETED.search(bare):
        bare = _BRACKETED.sub("", bare)
    if _NOT_IN_A_NAME.search(bare) or UNDECODABLE in name or not name.isprintable():
        raise ValueError(
            f"expected a count or names of the {kind}, found {quoted(name)}: only spaces part "
            "names, and a name holds none"
        )
    return name


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest of `known`, as an aside in a message."""
    nearest = difflib.get_close_matches(word, known, n=1)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""
