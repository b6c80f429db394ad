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


def check_file(flag: str, path: Path, *suffixes: str) -> None:
    """`check_writable`, for a file whose name must end in one of `suffixes`."""
    if path.suffix.lower() not in suffixes:
        ends = " or ".join(suffixes)
        raise ValueError(f"{flag} takes a file name that ends in {ends}, got {path}")
    check_writable(flag, path)


def check_picture(path: Path) -> None:
    """Refuse what --picture could not write, or should not: a map is often an image too."""
    from detenv.drawing.style import holds_other_image

    check_file("--picture", path, ".png", ".pdf", ".svg")
    if holds_other_image(path):
        raise ValueError(
            f"--picture would replace {path}, an image that detenv did not draw: use another name"
        )
