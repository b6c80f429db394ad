"""What every reader returns: a problem's settings, and where each was written."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from detenv.formats.errors import FilePath, located

Place: TypeAlias = tuple[FilePath, int | None]
"""A file, and a line of it."""

WEIGHT_KEYS = ("w_nominal", "w_detection", "surprise_cost")
ADVERSARY_KEYS = ("prior", "ties", "temperature", "policy")
SCEN_KEYS = ("scen", "scen_row")
GRID_KEYS = (
    *("start", "target", "radars", "cameras", "slip", "sigma", "metric", "cutoff", "discount"),
    *SCEN_KEYS,
)
MATRIX_KEYS = (
    *("transitions", "sensor", "rewards", "discount", "start", "terminal"),
    *("state_names", "action_names", "observation_names"),
)


@dataclass(frozen=True)
class Description:
    """A problem that is not built yet, so that later settings can override earlier ones.

    Attributes:
        settings: by the keys above. A grid world also has a "layout", and a model that is already
            built a "model".
        places: by the names that error messages use, such as "slip" or "radars[1].sigma".
    """

    settings: Mapping[str, Any]
    places: Mapping[str, Place] = field(default_factory=dict)

    def __or__(self, later: "Description") -> "Description":
        kept = {
            name: place
            for name, place in self.places.items()
            if re.split(r"[.\[]", name)[0] not in later.settings
        }
        return Description({**self.settings, **later.settings}, {**kept, **later.places})

    def pick(self, keys: tuple[str, ...]) -> dict[str, Any]:
        """The settings that have one of these keys."""
        return {key: self.settings[key] for key in keys if key in self.settings}

    @contextmanager
    def blaming(self, path: FilePath | None) -> Iterator[None]:
        """Report a failed check at the place of the first setting that its message names.

        One that names no setting with a place is reported against `path`, if there is one.
        """
        try:
            yield
        except ValueError as error:
            names = sorted({*self.settings, *self.places}, key=len, reverse=True)
            first = re.search(rf"\b({'|'.join(map(re.escape, names))})(?!\w)", str(error))
            if first and first[0] in self.places:
                raise located(error, *self.places[first[0]]) from None
            if path is not None:
                raise located(error, path, None) from None
            raise
