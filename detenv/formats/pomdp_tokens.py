"""The words of a .POMDP file, in which a line end only closes a comment."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from detenv.arrays import Floats, Ints
from detenv.formats.text import NUMBER, quoted

END = ""
"""What `peek` gives after the last word."""

INDEX = r"\*|[^\s:*]++"
"""The pattern of any word but a colon."""

_NEXT = re.compile(rf"\s*+(:|{INDEX})"), re.compile(rf"\s*+(?::|{INDEX})\s*+(:|{INDEX})")
_COMMENT = re.compile("#.*")
_FEW, _MANY = 8, 4096
"""Numbers are read together if there are more than a few, but only so many at a time."""


def is_probability(value: Any) -> Any:
    """Of a number or an array. Generated files hold sums such as 1.0000000000000002."""
    return (value >= 0) & (value <= 1.00005)


class Tokens:
    """A cursor over blocks of whole lines. Its checks raise a `ValueError`, whose place is `line`.

    Attributes:
        line: that of the word last taken.
    """

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks
        self._text, self._at = "", 0
        self.line = 1

    def peek(self, ahead: int = 0) -> str:
        """The next word, or the one after."""
        found = self._find(ahead)
        return found[1] if found else END

    def take(self, expected: str) -> str:
        """The next word, which should be what `expected` describes."""
        if not (found := self._find(0)):
            raise ValueError(f"the file ends where {expected} should be: is it truncated?")
        self.advance(found.end() - self._at)
        return found[1]

    def skip(self, word: str) -> bool:
        """Take `word` if it is next."""
        found = self._find(0)
        if not found or found[1] != word:
            return False
        self.advance(found.end() - self._at)
        return True

    def match(self, pattern: re.Pattern[str]) -> str:
        """The text that `pattern` matches at the cursor, within the block at hand."""
        found = pattern.match(self._text, self._at)
        return found[0] if found else ""

    def rest_of_block(self) -> str:
        return self._text[self._at :]

    def advance(self, characters: int) -> None:
        self.line += self._text.count("\n", self._at, self._at + characters)
        self._at += characters

    def colon_after(self, keyword: str) -> None:
        if not self.skip(":"):
            raise ValueError(f"expected a colon after {keyword}")

    def at_number(self) -> bool:
        return self.peek() in ("+", "-") or NUMBER.fullmatch(self.peek()) is not None

    def at_clause(self) -> bool:
        """Whether a header, a statement or the end is next, and so a list is over."""
        word, following = self.peek(), self.peek(1)
        is_start_list = word == "start" and following in ("include", "exclude")
        return word == END or following == ":" or is_start_list

    def number(self, *, probability: bool = False) -> float:
        word = self.take("a number")
        if word in ("+", "-"):
            word += self.take("a number")
        if not NUMBER.fullmatch(word) or not math.isfinite(value := float(word)):
            raise ValueError(f"expected a number, found {quoted(word)}")
        if probability and not is_probability(value):
            raise ValueError(f"{value:g} is not a probability")
        return value

    def numbers(self, count: int, *, probability: bool) -> tuple[Ints, Floats, Ints]:
        """Of the next `count` numbers, those that are not 0: their positions, values and lines."""
        pieces: list[tuple[Ints, Floats, Ints]] = []
        done = 0
        while done < count:
            values, lines = self._some_numbers(done, count, probability)
            [kept] = values.nonzero()
            pieces.append((done + kept, values[kept], lines[kept]))
            done += len(values)
        positions, values, lines = map(np.concatenate, zip(*pieces, strict=True))
        return positions, values, lines

    def _some_numbers(self, done: int, count: int, probability: bool) -> tuple[Floats, Ints]:
        wanted = min(count - done, _MANY)
        if wanted > _FEW:
            run = self.match(re.compile(rf"(?:\s*+{NUMBER.pattern}(?=\s)){{1,{wanted}}}"))
            rows = [row.split() for row in run.split("\n")]
            values = np.array([word for row in rows for word in row], np.float64)
            if run and (is_probability if probability else np.isfinite)(values).all():
                lines = np.repeat(self.line + np.arange(len(rows)), list(map(len, rows)))
                self.advance(len(run))
                return values, lines
        # One by one, which finds any fault, and crosses into the next block.
        read: list[tuple[float, int]] = []
        for i in range(done, done + min(wanted, _FEW)):
            if self.at_clause():
                hint = ": is the file truncated?" if self.peek() == END else ""
                raise ValueError(f"found {i} of the {count} numbers needed{hint}")
            read.append((self.number(probability=probability), self.line))
        return np.array([value for value, _ in read]), np.array([line for _, line in read])

    def _find(self, ahead: int) -> re.Match[str] | None:
        while not (found := _NEXT[ahead].match(self._text, self._at)):
            if not (block := next(self._blocks, "")):
                break
            # An accent may be saved apart from its letter, and then no typed name would match.
            block = unicodedata.normalize("NFC", _COMMENT.sub("", block))
            self._text, self._at = self.rest_of_block() + block, 0
        return found
