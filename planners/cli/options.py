"""The flags that several commands share."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from detenv import Problem

AGENT_HELP = (
    "nominal, value-iteration, receding-horizon, lookahead or belief-graph, with any settings "
    "after a colon (lookahead:horizon=4); or a saved planner (.npz) or model (.zip)."
)

Episodes = Annotated[
    int | None, Option(help="How many episodes to play: 1000, or fewer on a large world.")
]
Steps = Annotated[
    int | None, Option(help="The most steps in an episode: 200, or more for a far target.")
]
Seed = Annotated[int, Option(help="The seed of every random number.")]
Json = Annotated[bool, Option("--json", help="Print the results as JSON.")]


@dataclass(frozen=True)
class World:
    """WORLD, and the flags that adjust it."""

    world: Annotated[
        str,
        Argument(
            metavar="WORLD",
            help="three-state, radar-grid, corridors, or a .toml, .txt, .map, .POMDP or .npz file.",
        ),
    ]
    w_nominal: Annotated[float | None, Option(help="The weight of the nominal reward.")] = None
    w_detection: Annotated[float | None, Option(help="The weight of detection.")] = None
    discount: Annotated[float | None, Option(help="The discount, between 0 and 1.")] = None
    start: Annotated[str | None, Option(metavar="ROW,COL", help="A grid's start cell.")] = None
    target: Annotated[str | None, Option(metavar="ROW,COL", help="A grid's target cell.")] = None
    radar: Annotated[
        list[str] | None, Option(metavar="ROW,COL", help="A radar's cell. Repeat it for more.")
    ] = None
    scen: Annotated[
        str | None, Option(metavar="FILE", help="A .scen file with the start and the target.")
    ] = None
    scen_row: Annotated[int | None, Option(help="Which row of it, from 0.")] = None
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Any other keyword of detenv.load: slip=0.2."),
    ] = None

    def overrides(self) -> dict[str, Any]:
        """The keywords for `detenv.load`."""
        flags = {
            "w_nominal": self.w_nominal,
            "w_detection": self.w_detection,
            "discount": self.discount,
            "start": self.start and _cell("--start", self.start),
            "target": self.target and _cell("--target", self.target),
            "radars": [_cell("--radar", cell) for cell in self.radar] if self.radar else None,
            "scen": self.scen,
            "scen_row": self.scen_row,
        }
        given = {key: value for key, value in flags.items() if value is not None}
        return dict(map(key_value, self.settings or ())) | given

    def load(self) -> "Problem":
        from detenv import load

        return load(self.world, **self.overrides())


def takes_world(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `World` in place of the command's first parameter."""
    fields = inspect.signature(World).parameters
    own = list(inspect.signature(command).parameters.values())[1:]
    world, *flags = fields.values()
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (world, *own, *flags)]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        command(World(**{name: given.pop(name) for name in fields}), **given)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


def key_value(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, or else taken as text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"write a setting as KEY=VALUE, got {text!r}")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        parsed = value
    return key.strip().replace("-", "_"), parsed


def _cell(flag: str, text: str) -> tuple[int, int]:
    try:
        row, column = map(int, text.strip("()[] ").split(","))
    except ValueError:
        raise ValueError(f"{flag} takes a cell as ROW,COL, got {text!r}") from None
    return row, column
