"""The library's errors give advice in Python. Spell it as flags."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from detenv.advice import Agent, Keyword

_CELL_FLAGS = {"start": "--start", "target": "--target", "radars": "--radar", "goals": "--goal"}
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
    if advised.name in _CELL_FLAGS:
        return f"{_CELL_FLAGS[advised.name]} ROW,COL"
    if advised.name in _FLAGS:
        return f"--{advised.name.replace('_', '-')} {advised.value.strip(_QUOTES)}".rstrip()
    return f"--set {advised.name}={advised.value or '...'}"
