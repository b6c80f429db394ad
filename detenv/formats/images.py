"""Maps as pictures, a pixel to a cell: light is free, and dark, grey or transparent is wall."""

import warnings

import numpy as np

from detenv.arrays import Bools, Floats
from detenv.checks import TooLargeError
from detenv.formats.description import Description
from detenv.formats.errors import FileError, FilePath, blaming
from detenv.worlds.limits import LIMITS, within_limit

FREE_THRESHOLD = 0.196
"""The darkness below which ROS usually takes a pixel as free. Its grey for unknown is just over."""

IMAGE_SUFFIXES = (".png", ".pgm", ".pbm", ".ppm", ".bmp", ".gif", ".jpg", ".jpeg")
_DECODERS = ("PNG", "PPM", "BMP", "GIF", "JPEG")  # Some of Pillow's others run outside programs.
_SHRINK = "scale it down in an image editor"


def read_image(path: FilePath) -> Description:
    """The layout in an image."""
    shades, opaque = read_pixels(path)
    free = opaque & ((255 - shades) / 255 < FREE_THRESHOLD)
    if not free.any():
        cause = "no pixel is free: floor must be white, or nearly, and not transparent"
        raise FileError(path, None, cause)
    return Description({"layout": free})


def read_pixels(path: FilePath) -> tuple[Floats, Bools]:
    """[rows, columns] twice: the mean of each pixel's colours, 0 to 255, and if it is opaque."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    with blaming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our limit is lower.
        try:
            with Image.open(path, formats=_DECODERS) as image:
                subject = f"an image of {image.width} × {image.height}"
                within_limit(subject, image.width * image.height, "cells", advice=_SHRINK)
                ImageOps.exif_transpose(image, in_place=True)
                if image.mode.startswith("I"):  # 16 bits of grey, which `convert` would clip.
                    deep = np.asarray(image)
                    return deep / 257, deep != image.info.get("transparency", -1)
                pixels = np.asarray(image.convert("RGBA"))
        except Image.DecompressionBombError:
            cause = f"the image is far over the limit of {LIMITS['cells']:,} cells: {_SHRINK}"
            raise TooLargeError(cause) from None
        except UnidentifiedImageError:
            raise ValueError("it is not a PNG, PGM, PBM, PPM, BMP, GIF or JPEG image") from None
        except (OSError, SyntaxError, ValueError) as error:
            if isinstance(error, TooLargeError) or getattr(error, "errno", None):
                raise
            raise ValueError(f"the image is damaged or truncated: {error}") from None
    return pixels[..., :3].mean(axis=2), pixels[..., 3] == 255
