"""Parse TOML, and find the line of each key, which `tomllib` does not tell."""

import re
import tomllib
from collections import Counter
from typing import Any

from detenv.formats.errors import FileError, FilePath, blaming
from detenv.formats.text import UNDECODABLE, quoted

_STRING_OR_COMMENT = re.compile(
    r"""'''.*?'{3,5} | "{3}(?:\\.|[^\\])*?"{3,5} | '[^'\n]*' | "(?:\\.|[^"\\])*" | \#[^\n]*""",
    re.VERBOSE | re.DOTALL,
)
_HEADER = re.compile(r"\s*(\[\[?)\s*([A-Za-z_][\w-]*)\s*\]\]?\s*$")
_ASSIGNMENT = re.compile(r"\s*([\w-]+)\s*[=.]")


def parse_toml(text: str, path: FilePath) -> tuple[dict[str, Any], dict[str, int]]:
    """The document, and the lines of its keys by names such as "slip" and "radars[1].sigma"."""
    with blaming(path):
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise _syntax_error(str(error), text, path) from None
        except RecursionError:
            raise ValueError("its brackets nest too deeply") from None
    lines = _key_lines(text)
    for key, value in document.items():
        with blaming(path, lines.get(key)):
            _check_values(key, value)
    return document, lines


def _syntax_error(message: str, text: str, path: FilePath) -> FileError:
    cause, _, place = message.rpartition(" (at ")
    if found := re.match(r"line (\d+), (column \d+)", place):
        line = int(found[1])
        written = quoted(text.split("\n")[line - 1].strip())
        return FileError(path, line, f"not TOML at {found[2]} of {written}: {cause or message}")
    last_line = text.rstrip().count("\n") + 1
    return FileError(path, last_line, f"the file ends early, is it truncated? {cause or message}")


def _key_lines(text: str) -> dict[str, int]:
    def blanked(found: re.Match[str]) -> str:
        is_quoted_key = re.fullmatch(r"""["'][\w-]+["']""", found[0])
        return found[0][1:-1] if is_quoted_key else "\n" * found[0].count("\n")

    lines: dict[str, int] = {}
    tables: Counter[str] = Counter()
    prefix = ""
    for number, line in enumerate(_STRING_OR_COMMENT.sub(blanked, text).split("\n"), 1):
        if header := _HEADER.match(line):
            brackets, key = header.groups()
            name = f"{key}[{tables[key]}]" if brackets == "[[" else key
            tables[key] += 1
            lines.setdefault(key, number)
            lines[name], prefix = number, f"{name}."
        elif assignment := _ASSIGNMENT.match(line):
            lines.setdefault(prefix + assignment[1], number)
    return lines


def _check_values(key: str, value: Any) -> None:
    """Refuse what `tomllib` lets through but TOML does not allow."""
    pending = [value]
    while pending:
        match pending.pop():
            case list(items):
                pending += items
            case dict(table):
                pending += table.values()
            case str(text) if UNDECODABLE in text:
                raise ValueError(f"{key} holds bytes that are not text: {quoted(text)}")
            case int(number) if number.bit_length() > 63:
                raise ValueError(f"{key} holds an integer of more than 64 bits")
