"""States as a user gives them: by name, or by index."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from detenv import checks


class Indices(tuple[int, ...]):
    """States that are known to be given by index, whatever they are called."""


class StateFinder:
    """Looks up the states of one model."""

    def __init__(self, count: int, names: Sequence[str] | None) -> None:
        self._count, self._names = count, names or ()

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: x for x, name in enumerate(self._names)}

    def index(self, what: str, state: Any, *, among: object = None) -> int:
        """A string is a name, and an integer an index, with a warning if it names another state.

        Args:
            what: the argument, for messages.
            state: as it was given.
            among: the collection that it came in, which may be `Indices`.
        """
        if isinstance(state, str) and self._names:
            return self._by_name[checks.choice(what.removeprefix("a "), state, self._by_name)]
        name = str(state)
        if isinstance(among, Indices) or name not in self._by_name:
            return checks.integer(what, state, below=self._count)
        cure = f"for the state named {name!r}, write the string {name!r}"
        try:
            x = checks.integer(what, state, below=self._count)
        except ValueError as error:
            raise ValueError(f"{error}: {cure}") from None
        if x != self._by_name[name]:
            warnings.warn(
                f"{what} is the integer {x}, which is taken as an index, and so as the state "
                f"named {self._names[x]!r}: {cure}; for this one, write {self._names[x]!r}",
                stacklevel=2,
            )
        return x
