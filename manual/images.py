"""Figures that are small enough to keep in the repository."""

import io

from PIL import Image


def compressed(png: bytes) -> bytes:
    """Give the same picture with a palette of 256 colours, which takes far less space."""
    small = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "png", optimize=True)
    return small.getvalue()
