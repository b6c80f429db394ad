"""Write a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from detenv.formats.errors import FilePath


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, and vanishes if not.

    It lies beside the target and has the same suffix, for writers that go by it.
    """
    target = Path(path).resolve()  # Write through a link, as `open` would.
    temporary = target.with_name(f".partial-{os.urandom(6).hex()}{target.suffix}")
    try:
        # Not `tempfile`, whose files only their owner can read.
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.filename == str(temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        if temporary.exists():
            temporary.unlink()
