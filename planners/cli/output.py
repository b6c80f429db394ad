"""Print results as tables or as JSON. Users' text is never read as markup or as control codes."""

import codecs
import sys
from collections.abc import Iterable, Sequence
from typing import Any

SPELT_OUT = "detenv"
"""An error handler, for an output whose encoding lacks some character."""

_STAND_INS = {"±": "+-", "×": "x", "µ": "u", "─": "-"}


def _spell_out(error: Any) -> tuple[str, int]:
    lacking = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(c) or ascii(c)[1:-1] for c in lacking), error.end


codecs.register_error(SPELT_OUT, _spell_out)


def printable(text: str) -> str:
    """`text`, with control characters spelt out.

    `detenv.drawing` has the same, but a mistyped flag should not wait for numba to load.
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1
) -> None:
    """A table whose first `text_columns` align left, and the rest right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column, name in enumerate(header):
        table.add_column(
            name, justify="left" if column < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(printable, row))
    width = None if sys.stdout.isatty() else 1000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    console.print(printable(title), style="bold")
    console.print(table)


def print_json(results: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    from planners.evaluation.reports import strict_json

    print(strict_json(results))
