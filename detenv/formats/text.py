"""Read text however it was saved."""

import json
import re
from pathlib import Path
from typing import Any

from detenv.formats.errors import FileError, FilePath, blaming

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
"""Stands for bytes of a legacy code page. Comments may hold them; which page is never guessed."""


def read_text(path: FilePath) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and with LF line ends."""
    with blaming(path):
        raw = Path(path).read_bytes()
    # JSON's rule fits any format that starts with ASCII: a byte-order mark, or else the zero bytes.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    if "\0" in text:
        raise FileError(path, None, "it is not a text file")
    if not text.strip():
        raise FileError(path, None, "the file is empty")
    return text


def file_beside(path: FilePath, key: str, name: Any) -> Path:
    """The file that `key` of the file at `path` names."""
    if not isinstance(name, str):
        raise ValueError(f"{key} must be a path in quotes, got {name!r}")
    # Either slash is taken, so that a file written on Windows loads anywhere.
    file = Path(path).parent / name.replace("\\", "/")
    with blaming(path):
        found = file.is_file()
    if not found:
        raise ValueError(f"{key} names {str(file)!r}, but there is no such file")
    return file


def filled_lines(text: str, *, first: int = 1) -> list[tuple[int, str]]:
    """The lines that are not blank, stripped, each after its number."""
    lines = enumerate((line.strip() for line in text.split("\n")), first)
    return [(number, line) for number, line in lines if line]


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    hint = " (save the file as UTF-8)" if UNDECODABLE in text else ""
    return repr(text if len(text) <= 40 else f"{text[:37]}...") + hint


def is_count(word: str) -> bool:
    """Whether `word` is a whole number in plain digits."""
    return word.isascii() and word.isdigit()
