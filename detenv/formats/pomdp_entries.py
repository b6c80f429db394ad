"""Read a run of single entries, such as `R: a : s : t : * -1`, all at once.

Exporters write millions of them. This is only a short cut: it stops before whatever is unusual or
wrong, and leaves that to the parser.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import compress, repeat

import numpy as np

from detenv.arrays import Ints
from detenv.formats.pomdp_items import Items
from detenv.formats.pomdp_tokens import INDEX, Tokens, is_probability
from detenv.formats.text import NUMBER
from detenv.formats.wildcards import ANY, WildcardTable

_WORTHWHILE = 8
"""A shorter run is quicker word by word."""

_UNKNOWN = -2


class _Indices(dict[str, int]):
    """The index that each word stands for, worked out once."""

    def __init__(self, items: Items) -> None:
        self["*"], self._items = ANY, items

    def __missing__(self, word: str) -> int:
        index = self._items.find(word)
        return self.setdefault(word, _UNKNOWN if index is None else index)

    def of(self, words: list[str]) -> Ints:
        return np.fromiter(map(self.__getitem__, words), np.int64, len(words))


class EntryRuns:
    """Writes into `tables`, whose axes are `axes`. Both are by letter."""

    def __init__(
        self, tables: Mapping[str, WildcardTable], axes: Mapping[str, Sequence[Items]]
    ) -> None:
        self._tables = tables
        self._axes = {letter: [_Indices(items) for items in axes[letter]] for letter in tables}
        index = rf"\s*+:\s*+({INDEX})"
        fourth = index if "O" in tables else r"(?:\s*+:\s*+(\*))?"
        number = rf"\s*+:?\s*+({NUMBER.pattern})(?=\s)"
        letter = "((R)|[TO])" if "O" in tables else "((R)|T)"
        entry = rf"(\s*+{letter}{index * 3}(?(3){fourth}){number})"  # Group 3 is the R.
        self._entry = re.compile(rf"{entry}|(?s:.+)")
        roughly = rf"\s*+[TOR](?:\s*+:\s*+(?:{INDEX})){{3,4}}[\s:]*+[^\s:]++"
        self._opening = re.compile(rf"(?:{roughly}){{{_WORTHWHILE}}}")

    def read(self, tokens: Tokens) -> bool:
        """Take the run that is next, and tell whether there was one."""
        if not tokens.match(self._opening):
            return False
        # Splitting gives the groups in one flat list. The last match is whatever ends the run.
        fields = self._entry.split(tokens.rest_of_block())
        stride = self._entry.groups + 1
        texts, letters, _, *words, numbers = (fields[i:-stride:stride] for i in range(1, stride))
        values = np.fromiter(map(float, numbers), np.float64, len(numbers))
        breaks = np.fromiter(map(str.count, texts, repeat("\n")), np.int64, len(texts))
        lines = tokens.line + breaks.cumsum()

        entries = {}
        is_sound = np.isfinite(values)
        for letter in set(letters):
            own = np.frombuffer("".join(letters).encode(), np.uint8) == ord(letter)
            columns = words if own.all() else [list(compress(w, own.tolist())) for w in words]
            indices = np.array(list(map(_Indices.of, self._axes[letter], columns)))
            is_sound[own] &= (indices != _UNKNOWN).all(axis=0)
            is_sound[own] &= letter == "R" or is_probability(values[own])
            entries[letter] = np.flatnonzero(own), indices

        count = len(values) if is_sound.all() else int(is_sound.argmin())
        for letter, (turns, indices) in entries.items():
            taken = turns[turns < count]
            self._tables[letter].fill_each(indices[:, : len(taken)], values[taken], lines[taken])
        tokens.advance(sum(map(len, texts[:count])))
        return count > 0
