"""The words of a .POMDP file, in which a line end only closes a comment."""

import math
import re

from detenv.formats.text import NUMBER, filled_lines, quoted

END = ""
"""What `peek` gives after the last word."""

_WORD = re.compile(r"[:*]|[^\s:*]+")


class Tokens:
    """A cursor over the words. Its checks raise a `ValueError`, whose place is `line`."""

    def __init__(self, text: str) -> None:
        self._words: list[str] = []
        self._lines: list[int] = []
        for number, line in filled_lines(text):
            words = _WORD.findall(line.partition("#")[0])
            self._words += words
            self._lines += [number] * len(words)
        self._taken = 0

    @property
    def line(self) -> int:
        """The line of the word last taken."""
        return self._lines[self._taken - 1] if self._taken else 1

    def peek(self, ahead: int = 0) -> str:
        position = self._taken + ahead
        return self._words[position] if position < len(self._words) else END

    def take(self, expected: str) -> str:
        """The next word, which should be what `expected` describes."""
        word = self.peek()
        if word == END:
            raise ValueError(f"the file ends where {expected} should be: is it truncated?")
        self._taken += 1
        return word

    def skip(self, word: str) -> bool:
        """Take `word` if it is next."""
        found = self.peek() == word
        self._taken += found
        return found

    def colon_after(self, keyword: str) -> None:
        if not self.skip(":"):
            raise ValueError(f"expected a colon after {keyword}")

    def at_number(self) -> bool:
        return self.peek() in ("+", "-") or NUMBER.fullmatch(self.peek()) is not None

    def number(self) -> float:
        word = self.take("a number")
        if word in ("+", "-"):
            word += self.take("a number")
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise ValueError(f"expected a number, found {quoted(word)}")
        return float(word)

    def probability(self) -> float:
        value = self.number()
        # Generated files hold sums such as 1.0000000000000002; the row's check bounds the excess.
        if value < 0 or round(value, 4) > 1:
            raise ValueError(f"{value:g} is not a probability")
        return value
