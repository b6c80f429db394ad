"""Check where results will go, before the long work that makes them."""

import os
from pathlib import Path


def check_writable(flag: str, path: Path) -> None:
    """Refuse a file that could not be written."""
    if path.is_dir():
        raise ValueError(f"{flag}: {path} is a folder, so that file cannot be written")
    folder = path.resolve().parent
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise ValueError(f"{flag}: cannot write {path}, since {folder} is not a writable folder")
