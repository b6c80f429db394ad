"""Find the cells in a map's text: side by side, spaced out, or in a table with separators."""

import csv
import re
from typing import TypeAlias

from detenv.formats.errors import FileError, FilePath
from detenv.formats.symbols import Rows
from detenv.formats.text import quoted

_Table: TypeAlias = list[tuple[int, list[str]]]
"""The cells of each line, after its number."""

_SEPARATORS = "\t;,"  # Where both occur, a comma is a decimal mark.
_FLOORS = {".", "0"}
_WORD = re.compile(r"[^\W\d_]{2}|[^\W\d_]_?\d")
_SIZE = re.compile(r"([0-9]{1,9})[ \t,;x]+([0-9]{1,9})[,;]*")
_VALUE = re.compile(
    r"-?\d[.,]\d+(e[+-]\d+)?|-1|100|255|true|false|nan?|#?n/a|-?inf|null|none", re.IGNORECASE
)


def map_rows(text: str, path: FilePath, first_line: int) -> Rows:
    """The rows in `text`, which begins on `first_line` of `path`. A blank cell is a space."""
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    lines = list(enumerate(text.split("\n"), first_line))
    filled = [i for i, (_, row) in enumerate(lines) if row.strip()]
    if not filled:
        raise FileError(path, first_line, "the map is empty")
    size = _SIZE.fullmatch(lines[filled[0]][1].strip())
    if size and len(filled) > 2 and str(len(filled) - 1) in size.groups():
        rows = _rows(lines[filled[1] : filled[-1] + 1], path)
        if sorted(map(int, size.groups())) == sorted([len(rows), len(rows[0][1])]):
            return rows
    return _rows(lines[filled[0] : filled[-1] + 1], path)


def _rows(lines: Rows, path: FilePath) -> Rows:
    filled = [(line, text) for line, text in lines if text.strip()]
    if table := _table(filled, path):
        return [(line, _row(cells, path, line)) for line, cells in _body(table, path)]
    if any(" " in text.strip() for _, text in filled):
        return _drawn_with_spaces(lines, path)
    return [(line, text.strip()) for line, text in filled]


def _table(lines: Rows, path: FilePath) -> _Table | None:
    """The cells, if something separates them. Brackets around rows, as in code, are dropped."""
    if lines[0][1].lstrip().startswith("["):
        bare = ((line, re.sub(r"^[\s\[]+|\][\s\],;]*$", "", text)) for line, text in lines)
        lines = [(line, text) for line, text in bare if text] or lines
    for separator in _SEPARATORS:
        if 2 * sum(separator in text.strip() for _, text in lines) >= len(lines):
            table = [(line, _split(text, separator, path, line)) for line, text in lines]
            if _share_of_rows(table) > 0.5:
                return table
    # Spaces part cells only where floor has a symbol, and a maze may use dots beside its spaces.
    table = [(line, text.split()) for line, text in lines]
    floors, share = _floors_in(table), _share_of_rows(table)
    return table if (floors and share == 1) or (floors == {"0"} and share > 0.5) else None


def _split(text: str, separator: str, path: FilePath, line: int) -> list[str]:
    try:
        [cells] = csv.reader([text], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise FileError(path, line, str(error)) from None
    return [cell.strip() for cell in cells]


def _share_of_rows(table: _Table) -> float:
    """The share of its lines that are several single cells, rather than runs of them."""
    rows = [cells for _, cells in _without_labels(table)]
    return sum(len(cells) > 1 and all(map(_is_cell, set(cells))) for cells in rows) / len(rows)


def _floors_in(table: _Table) -> set[str]:
    return _FLOORS.intersection(map(_symbol, set().union(*(cells for _, cells in table))))


def _is_cell(cell: str) -> bool:
    """Whether it is a symbol, or a value such as -1, TRUE or NaN that stands for one."""
    return len(_symbol(cell)) <= 1 or _VALUE.fullmatch(cell) is not None


def _without_labels(table: _Table) -> _Table:
    """Drop titles, the names of the columns, and the numbers that pandas and R give to both."""
    first = 0
    for at, (_, cells) in enumerate(table[:-1]):
        if _is_heading(cells, len(table[-1][1])):
            first = at + 1
        elif any(cells):
            first = at + 1 if _numbers_columns(cells, table[at + 1 :]) else first
            break
    body = table[first:]
    has_corner = first > 0 and table[first - 1][1][0] == "" and all(table[first - 1][1][1:])
    if has_corner and _counts_up([cells[0] for _, cells in body]):
        return [(line, cells[1:]) for line, cells in body]
    return body


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether it has words in place of cells. A whole row with a cell among its words does not."""
    drawn = [cell for cell in cells if cell and not _symbol(cell).strip("#.01STGR")]
    words = [c for c in cells if _WORD.search(c) and not (_is_cell(c) or c in drawn)]
    if len(cells) == width and all(cells):
        return bool(words) and drawn in ([], ["#"])  # NumPy writes a header as a comment.
    return len(words) >= max(1, len(drawn))


def _numbers_columns(head: list[str], rest: _Table) -> bool:
    """Whether `head` counts the columns, and cannot be a row of terrain."""
    if head[0] == "":
        return _counts_up(head[1:]) and _counts_up([cells[0] for _, cells in rest])
    is_count = head[:3] == ["0", "1", "2"] and _counts_up(head)
    return is_count and all(set(cells).isdisjoint("23456789") for _, cells in rest)


def _counts_up(cells: list[str]) -> bool:
    numbers = [str(i) for i in range(len(cells) + 1)]
    return len(cells) > 1 and cells in (numbers[:-1], numbers[1:])


def _body(table: _Table, path: FilePath) -> _Table:
    """The table without what a spreadsheet or a data frame puts around it."""
    table = _without_labels(table)
    if not _floors_in(table):
        _check_margins(table, path)
        return table
    table = [(line, cells) for line, cells in table if any(cells)]
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in table)
    for line, cells in table:
        while not cells[-1]:
            cells.pop()
        del cells[:margin]
        if "" in cells:
            cause = f"column {cells.index('')} is empty, though other floor is written out: fill it"
            raise FileError(path, line, cause)
    return table


def _check_margins(table: _Table, path: FilePath) -> None:
    """Where empty cells are floor, an empty row or outer column may or may not be."""
    cure = "is empty, and may be floor or a margin: delete it, or write all floor as ."
    for line, cells in table:
        if not any(cells):
            raise FileError(path, line, f"this row {cure}")
    for side, column in ("first", 0), ("last", -1):
        if not any(cells[column] for _, cells in table):
            raise FileError(path, None, f"the {side} column {cure}")


def _row(cells: list[str], path: FilePath, line: int) -> str:
    symbols = {cell: _symbol(cell) or " " for cell in dict.fromkeys(cells)}
    for cell, symbol in symbols.items():
        if len(symbol) > 1:
            cause = f"{quoted(cell)} in column {cells.index(cell)} is not one symbol"
            raise FileError(path, line, f"{cause}: write 0 for floor and 1 for a wall")
    return "".join(map(symbols.__getitem__, cells))


def _symbol(cell: str) -> str:
    """The cell, with a digit that is written as 1.0, 1,00 or 1.000e+00 made plain."""
    digit = re.fullmatch(r"(\d)(?:[.,]0*)?(?:[eE]\+?0+)?", cell)
    return digit[1] if digit else cell


def _drawn_with_spaces(lines: Rows, path: FilePath) -> Rows:
    """Rows in which a space is floor, so that only the indentation that all share is dropped."""
    filled = [text for _, text in lines if text.strip()]
    left = min(len(text) - len(text.lstrip()) for text in filled)
    right = max(len(text.rstrip()) for text in filled)
    # Unless walls run down its side, a blank line may be a row of floor.
    is_open = any(text[left].strip("#1+|\N{FULL BLOCK}") for text in filled)
    rows = [(line, text[left:right]) for line, text in lines if text.strip() or is_open]
    if any(row[1::2].strip() for _, row in rows):
        return rows
    if not any(row.strip(" STGR") for _, row in rows):
        cause = "its spaces may be floor, or only gaps between cells: write floor as ."
        raise FileError(path, rows[0][0], cause)
    return [(line, row[::2]) for line, row in rows]
