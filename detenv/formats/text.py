"""Read text however it was saved."""

import io
import json
import re
from collections.abc import Generator
from pathlib import Path
from typing import Any

from detenv.formats.errors import FilePath, blaming

NUMBER = re.compile(r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++|)")
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
"""Stands for bytes of a legacy code page. Comments may hold them; which page is never guessed."""

_BLOCK = 2**17


def read_text(path: FilePath) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and with LF line ends."""
    return "".join(text_blocks(path))


def text_blocks(path: FilePath) -> Generator[str, None, None]:
    """What `read_text` gives, in blocks of whole lines."""
    is_empty = True
    with blaming(path), Path(path).open("rb") as raw:
        # JSON's rule fits any format that starts with ASCII: a byte-order mark, or the zero bytes.
        encoding = json.detect_encoding(raw.peek(4)[:4])
        with io.TextIOWrapper(raw, encoding, errors="replace") as file:
            while block := file.read(_BLOCK):
                if "\0" in block or "\0" in (end := file.readline()):
                    raise ValueError("it is not a text file")
                # DOS ends a file with Ctrl-Z.
                block = (block + end).lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a")
                is_empty &= not block.strip()
                yield block
        if is_empty:
            raise ValueError("the file is empty")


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


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    hint = " (save the file as UTF-8)" if UNDECODABLE in text else ""
    return repr(text if len(text) <= 40 else f"{text[:37]}...") + hint


def is_count(word: str) -> bool:
    """Whether `word` is a whole number in plain digits."""
    return word.isascii() and word.isdigit()
