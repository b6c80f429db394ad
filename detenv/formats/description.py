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
EXPOSURE_KEYS = ("exposure", "radius", "secrets")
PROBLEM_KEYS = (*WEIGHT_KEYS, *EXPOSURE_KEYS, *ADVERSARY_KEYS)
GRID_KEYS = (
    *("start", "target", "goals", "radars", "cameras", "sees_cell", "terrain", "slip", "discount"),
    *("sigma", "metric", "cutoff", "reach", "occluded"),
    *("resolution", "origin", "cell_size", "units"),
    *SCEN_KEYS,
)
GRAPH_KEYS = ("edges", "start", "target", "emits", "directed", "stay_cost", "slip", "discount")
MATRIX_KEYS = (
    *("transitions", "sensor", "sensors", "rewards", "discount", "start", "terminal"),
    *("state_names", "action_names", "observation_names"),
)
_RIVALS = (("target", "goals"), ("sensor", "sensors"), EXPOSURE_KEYS)
"""Ways to say one thing. A later one replaces an earlier one."""


@dataclass(frozen=True)
class Description:
    """A problem that is not built yet, so that later settings can override earlier ones.

    Attributes:
        settings: by the keys above. A grid world also has a "layout", and perhaps its "symbols". A
            model that is already built is the "model".
        places: by the names that error messages use, such as "slip" or "radars[1].sigma".
    """

    settings: Mapping[str, Any]
    places: Mapping[str, Place] = field(default_factory=dict)

    def __or__(self, later: "Description") -> "Description":
        kept = self.kept_under(later)
        places = {
            name: place
            for name, place in self.places.items()
            if re.split(r"[.\[]", name)[0] in kept
        }
        return Description({**kept, **later.settings}, {**places, **later.places})

    def kept_under(self, later: "Description") -> dict[str, Any]:
        """The settings that `later` leaves standing."""
        given = {key for key, value in later.settings.items() if value is not None}
        gone = {key for rivals in _RIVALS if given.intersection(rivals) for key in rivals}
        if "goals" in given and self.settings.get("goals") is None:
            gone.update(EXPOSURE_KEYS)  # Goals bring an exposure of their own.
        gone.update(later.settings)
        return {key: value for key, value in self.settings.items() if key not in gone}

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
