"""The one error that reading a file raises."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]


class FileError(ValueError):
    """A file is missing, unreadable or wrong. It prints on one line, as `path, line 7: cause`.

    Attributes:
        path: the file.
        line: counted from 1, or None if no one line is at fault.
        cause: what is wrong.
    """

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        self.path, self.line, self.cause = os.fspath(path), line, " ".join(cause.split())
        super().__init__(self.path, self.line, self.cause)

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


@contextmanager
def blaming(path: FilePath, line: int | None = None) -> Iterator[None]:
    """Report a failed check or a failed read inside the block as a fault at this place."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(path, line, str(error)) from None
    except OSError as error:
        raise FileError(path, line, (error.strerror or str(error)).lower()) from None
