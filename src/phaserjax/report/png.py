"""A colour map as a PNG file."""

import io

import numpy as np
from PIL import Image

# Nine evenly spaced colours of magma, the map that `phaserjax.plots` asks matplotlib for.
_MAGMA = "000004 1d1147 51127c 832681 b73779 e75263 fc8961 fec488 fcfdbf"
_GREY = 128
_LEVELS = 127  # The eye tells no more apart, and more would compress worse.


def of(shares: np.ndarray) -> bytes:
    """A pixel for each number from 0 to 1, with the first row on top. NaN is grey."""
    anchors = np.frombuffer(bytes.fromhex(_MAGMA), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(anchors) - 1, _LEVELS)
    colours = np.array([np.interp(places, np.arange(len(anchors)), own) for own in anchors.T]).T
    palette = np.vstack([colours, np.full(3, _GREY)]).round().astype(np.uint8)
    levels = np.nan_to_num(np.rint(shares.clip(0, 1) * (_LEVELS - 1)), nan=_LEVELS)
    image, file = Image.fromarray(levels.astype(np.uint8)), io.BytesIO()
    image.putpalette(palette.tobytes())
    image.save(file, "PNG")
    return file.getvalue()
