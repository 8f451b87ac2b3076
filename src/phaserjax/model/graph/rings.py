"""The memory of a delay line: a ring buffer, which is read between its samples.

It is read by Lagrange interpolation: T. Laakso, V. Välimäki, M. Karjalainen and U. Laine,
"Splitting the unit delay", IEEE Signal Processing Magazine 13, 1996.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.model.sections import TAPS

_REPEATED = TAPS - 1


class Ring(NamedTuple):
    """
    Attributes:
        samples: A power of two of rows, and then the first few again, so that a read's taps need
            one index between them. There may be a last axis of lanes.
        place: The row of the present sample.
    """

    samples: Array
    place: Array

    @classmethod
    def at_rest(cls, size: int) -> "Ring":
        return cls(np.zeros(size + _REPEATED), np.int32(0))

    @classmethod
    def of(cls, rows: Array) -> "Ring":
        """The inverse of `rows`."""
        return cls(jnp.concatenate([rows, rows[:_REPEATED]]), jnp.int32(0))

    @property
    def size(self) -> int:
        return len(self.samples) - _REPEATED

    def rows(self) -> Array:
        """Returns the ring's samples, the oldest first."""
        return jnp.roll(self.samples[: self.size], -self.place, axis=0)

    def read(self, nearest: Array, weights: Sequence[Array]) -> Array:
        """The weighted sum of the samples from `nearest` before the present one, going back."""
        oldest = (self.place - nearest - _REPEATED) & (self.size - 1)
        return sum(w * self._at(oldest + (_REPEATED - k)) for k, w in enumerate(weights))

    def written(self, x: Array) -> "Ring":
        """Returns the ring with `x` as the present sample."""
        samples, repeat = self.samples, self.place + self.size * (self.place < _REPEATED)
        for row in (self.place, repeat):
            samples = jax.lax.dynamic_update_index_in_dim(
                samples, x, row, 0, allow_negative_indices=False
            )
        return Ring(samples, self.place)

    def advanced(self) -> "Ring":
        return Ring(self.samples, (self.place + 1) & (self.size - 1))

    def _at(self, row: Array) -> Array:
        """Each lane's own."""
        rows = jnp.broadcast_to(row, self.samples.shape[1:])[None]
        return jnp.take_along_axis(self.samples, rows, axis=0, mode="promise_in_bounds")[0]


def size_for(longest_ms: float, sample_rate: int) -> int:
    return 1 << (int(longest_ms * sample_rate / 1_000) + TAPS).bit_length()


def after_reading(x: Array, read: Array) -> Array:
    """`x`. XLA copies a ring at every sample, unless what is written depends on what was read."""
    return x + 0 * read


def read_whole(x: Array, size: int, nearest: Array, weights: Sequence[Array]) -> Array:
    """`Ring.read` at every sample of a signal that starts from rest."""
    places = size + jnp.arange(len(x)) - nearest - jnp.arange(TAPS)[:, None]
    tapped = jnp.pad(x, (size, 0)).at[places].get(mode="promise_in_bounds")
    return sum(weight * tap for weight, tap in zip(weights, tapped))
