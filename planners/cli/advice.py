"""The library's errors give advice in Python. Spell it as flags."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from detenv.advice import Agent, Keyword

_PLACE_FLAGS = {
    "start": "--start ROW,COL",
    "target": "--target ROW,COL",
    "radars": "--radar ROW,COL",
    "goals": "--goal ROW,COL",
    "secrets": "--secret PLACES",
}
_FLAGS = (
    "discount",
    "scen",
    "steps",
    "episodes",
    "radius",
    "cell_size",
    "units",
    "w_nominal",
    "w_detection",
    "on_prohibited",
)
_QUOTES = "'\""


def as_flags(error: object) -> str:
    """The message of an error or a warning."""
    from detenv.advice import Advice

    return Advice.of(error).spelled(_spell)


def _spell(advised: Keyword | Agent) -> str:
    from detenv.advice import Agent

    if isinstance(advised, Agent):
        name = "".join(f"-{c.lower()}" if c.isupper() else c for c in advised.name).lstrip("-")
        return f"{name}:{advised.setting}" if advised.setting else name
    if advised.name in _PLACE_FLAGS:
        flag = _PLACE_FLAGS[advised.name]
        return flag.replace("ROW,COL", "X,Y") if "(x, y)" in advised.value else flag
    if advised.name in _FLAGS:
        return f"--{advised.name.replace('_', '-')} {advised.value.strip(_QUOTES)}".rstrip()
    return f"--set {advised.name}={advised.value or '...'}"
