"""Decodes an image as a viewer shows it: upright, on white, and in 8-bit RGB."""

import io
import os
import warnings
from functools import cache

import numpy as np
from PIL import Image, ImageOps

from lightning_robust_cp import _paths

# Pillow recognises these, but cannot decode them by itself.
_NOT_DECODED = ("BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF")


@cache
def _image_suffixes() -> set[str]:
    formats = Image.registered_extensions()
    return {suffix for suffix, name in formats.items() if name in {*Image.OPEN, "MPO"} and name not in _NOT_DECODED}


def is_image(name: str) -> bool:
    return os.path.splitext(name)[1].lower() in _image_suffixes()


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Grey levels beyond 8 bits. Their range is the smallest of 0-1 (for floats), 0-255 and 0-65535 that fits."""
    levels = np.asarray(image).astype(np.float64)
    is_transparent = levels == image.info.get("transparency", np.nan)
    levels[is_transparent] = 0  # so that they have no say in the range
    if not (levels.min() >= 0 and levels.max() < 2**16):
        raise ValueError(f"its values run from {levels.min():g} to {levels.max():g}, not within 0-1 or 0-65535")
    if image.mode == "F" and levels.max() <= 1:
        levels = levels * 255
    elif levels.max() > 255:
        levels = levels // 256
    levels[is_transparent] = 255
    return Image.fromarray(levels.round().astype(np.uint8))


def _whiten_deep_colour(image: Image.Image, content: bytes) -> None:
    """A 16-bit PNG may name one colour as transparent. Pillow keeps only each value's high byte, and so misses it."""
    with Image.open(io.BytesIO(content)) as low_bytes:
        low_bytes.tile = [tile._replace(args="RGB;16L") for tile in low_bytes.tile]
        colours = np.asarray(image).astype(np.uint16) * 256 + np.asarray(low_bytes)
    is_transparent = (colours == image.info.pop("transparency")).all(axis=-1)
    image.paste("white", mask=Image.fromarray(is_transparent))


def _decode(content: bytes) -> Image.Image:
    with Image.open(io.BytesIO(content)) as opened:
        if "transparency" in opened.info and opened.tile and opened.tile[0][3] == "RGB;16B":
            _whiten_deep_colour(opened, content)
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    if "A" in image.getbands() or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def read_image(path: _paths.PathLike) -> Image.Image:
    """Every error and warning names the file. For a damaged EXIF block, Pillow gives either, of many types."""
    try:
        with _paths.open_to_read(path) as file, warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always", UserWarning)
            image = _decode(file.read())
    except Image.UnidentifiedImageError as error:
        raise OSError(f"{path} is damaged, or is no image. Replace or remove it.") from error
    except Exception as error:
        raise OSError(f"The image {path} cannot be read: {error}. Replace or remove it.") from error
    for complaint in complaints[:1]:
        message = f"The image {path} may be damaged, or read on its side. Check it. {complaint.message}"
        warnings.warn(message, complaint.category, stacklevel=2)
    return image
