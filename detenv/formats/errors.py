"""The one error that reading a file raises."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from detenv.advice import Advice
from detenv.checks import TooLargeError

FilePath: TypeAlias = str | os.PathLike[str]


class FileError(ValueError):
    """A file is missing, unreadable or wrong. It prints on one line, as `path, line 7: cause`.

    Attributes:
        path: the file.
        line: counted from 1, or None if no one line is at fault.
        cause: what is wrong.
    """

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        self.path, self.line, self.cause = os.fspath(path), line, Advice(cause).on_one_line()
        super().__init__(self.path, self.line, self.cause)

    @property
    def advice(self) -> Advice:
        """Internal: the whole message."""
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return Advice(f"{place}: ", self.cause)

    def __str__(self) -> str:
        return str(self.advice)


class FileTooLargeError(FileError, TooLargeError):
    """A file asks for more than the limits allow."""


def located(error: ValueError, path: FilePath, line: int | None) -> FileError:
    """A failed check as a fault at this place, unless it already has one."""
    if isinstance(error, FileError):
        return error
    kind = FileTooLargeError if isinstance(error, TooLargeError) else FileError
    return kind(path, line, Advice.of(error))


@contextmanager
def blaming(path: FilePath, line: int | None = None) -> Iterator[None]:
    """Report a failed check or a failed read inside the block as a fault at this place."""
    try:
        yield
    except ValueError as error:
        raise located(error, path, line) from None
    except OSError as error:
        raise FileError(path, line, (error.strerror or str(error)).lower()) from None
