"""The frequency response of all-pass stages, for the searches, which try thousands of them."""

from phaserjax.arrays import Array
from phaserjax.model import sections


def response(warped_breaks: Array, warped: Array) -> Array:
    """The product of all-passes (g − jΩ)/(g + jΩ): (..., stages) and (bins,) to (..., bins)."""
    real, imag = 1.0, 0.0
    for k in range(warped_breaks.shape[-1]):
        cos, sin = sections.all_pass_turn(warped / warped_breaks[..., k, None])
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    return real + 1j * imag
