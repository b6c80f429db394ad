"""Results as CSV, JSON and HTML. Files are written whole or not at all, and always alike."""

import csv
import html
import json
import math
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from detenv.formats.atomic import atomic_write
from detenv.formats.errors import FilePath

_PACKAGES = (
    *("detenv", "gymnasium", "numba", "numpy", "scipy"),
    *("stable-baselines3", "sb3-contrib", "torch"),
)
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: FilePath, rows: Iterable[Mapping[str, Any]]) -> None:
    """One line per row, under the keys in the order they first appear.

    Floats keep every digit, and what is missing or not finite is left empty. Text that a
    spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = [{_cell(key): _cell(value) for key, value in row.items()} for row in rows]
    header = list(dict.fromkeys(key for row in table for key in row))
    write_rows(path, [header, *([row.get(key) for key in header] for row in table)])


def write_rows(path: FilePath, rows: Iterable[Iterable[Any]]) -> None:
    """A CSV file of cells that are safe as they are."""
    with (
        atomic_write(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file).writerows(rows)


def html_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()
) -> str:
    """A table for a notebook. Each row's first cell is its label."""

    def text(cell: str) -> str:  # A pair of dollar signs would be typeset as mathematics.
        return html.escape(cell).replace("$", "<span>$</span>")

    def line(cells: Sequence[str], tag: str) -> str:
        label = f'<th style="text-align: left; white-space: pre">{text(cells[0])}</th>'
        return f"<tr>{label}{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    body = "".join(line(row, "td") for row in rows)
    table = f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
    small = "".join(f"<p><small>{text(note)}</small></p>" for note in notes)
    return f"<div><p><b>{text(title)}</b></p>{table}{small}</div>"


def write_json(path: FilePath, data: Any) -> None:
    """`data` as `strict_json`."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(f"{strict_json(data)}\n".encode())


def strict_json(data: Any) -> str:
    """JSON that any parser reads: a number that is not finite becomes null."""
    return json.dumps(json_ready(data), indent=2)


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that results depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def json_ready(value: Any) -> Any:
    """`value` in Python's own types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    value = json_ready(value)
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
