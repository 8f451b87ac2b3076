"""How a stream's numbers go from their old values to their new ones."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array

# A glide is two one-poles of this time constant in series. One alone would start with a kink.
GLIDE_SECONDS = 0.005
_SETTLED = 21.0  # In time constants. What is left of a jump is then below float32's reach.


class Glide(NamedTuple):
    """What is left of the jumps that changes made in some numbers: (a + b·t)·exp(−t).

    Attributes:
        terms: For each side, a and b: (2, numbers).
        time: t at the next sample, in units of `GLIDE_SECONDS`.
    """

    terms: list[np.ndarray]
    time: float = 0.0

    @classmethod
    def of(cls, jumps: list[np.ndarray], earlier: "Glide | None") -> "Glide":
        """One that starts now, with what is left of an earlier one added."""
        if not earlier:
            return cls([np.array([jump, jump]) for jump in jumps])
        decay = math.exp(-earlier.time)
        restart = np.array([[decay, decay * earlier.time], [0, decay]], np.float32)
        return cls([restart @ terms + jump for terms, jump in zip(earlier.terms, jumps)])

    def after(self, seconds: float) -> "Glide | None":
        time = self.time + seconds / GLIDE_SECONDS
        return Glide(self.terms, time) if time < _SETTLED else None


def left(terms: Array, time: Array, seconds: np.ndarray) -> Array:
    """Within a program, what is left so many `seconds` after `time`: (seconds, numbers)."""
    later = (seconds / GLIDE_SECONDS).astype(np.float32)[:, None]
    offset, pull = (jnp.exp(-time) * term for term in (terms[0] + time * terms[1], terms[1]))
    return offset * np.exp(-later) + pull * (later * np.exp(-later))
