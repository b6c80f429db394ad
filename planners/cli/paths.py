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


def check_picture(path: Path) -> None:
    """Refuse what --picture could not write, or should not: a map is often an image too."""
    from detenv.drawing.style import holds_other_image

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(
            f"--picture takes a file name that ends in .png or .pdf or .svg, got {path}"
        )
    check_writable("--picture", path)
    if holds_other_image(path):
        raise ValueError(
            f"--picture would replace {path}, an image that detenv did not draw: use another name"
        )
