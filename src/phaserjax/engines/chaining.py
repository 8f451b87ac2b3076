"""Plays the parts of a `Chain` around its pedal: in a stream, and under `jit`.

In a stream a changed chain glides as the pedal's circuit does. What glides is each drive's numbers,
the tremolo's gain, and the cabinet's taps, in all of which the sound is continuous.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines.patch import GLIDE_SECONDS, Patch
from phaserjax.engines.streaming.pieces import Glide
from phaserjax.model.chain import Chain, Drive
from phaserjax.model.pedal import Pedal

_PIECE_SAMPLES = 2**16  # A drive makes a dozen temporary arrays, so a long block goes in pieces.
# Where each part lies in the vector that glides.
_BEFORE, _AFTER, _TREMOLO, _TAPS = slice(0, 5), slice(5, 10), 10, slice(11, None)


class Memory(NamedTuple):
    """A chain's state in a stream.

    Attributes:
        history: The cabinet's last inputs, (at least taps − 1, channels).
        turned: The tremolo's cycles so far, wrapped.
        taps: The cabinet's, at the stream's rate.
        glide: What is left of the last changes; its terms are (2, values).
    """

    history: np.ndarray
    turned: float
    taps: np.ndarray
    glide: Glide | None = None

    @classmethod
    def at_rest(cls, patch: Patch, channels: int) -> "Memory":
        taps = taps_of(patch.model, patch.sample_rate)
        return cls(np.zeros((len(taps) - 1, channels)), 0.0, taps)

    def changed(self, old: Patch, new: Patch, *, restart: bool, glides: bool) -> "Memory":
        """For the chain of `new`, which has the same parts as that of `old`."""
        earlier, chain = old.model.chain, new.model.chain
        assert earlier and chain
        has_same_taps = not (chain.cabinet and earlier.cabinet) or (
            old.model.sample_rate == new.model.sample_rate
            and np.array_equal(chain.cabinet.taps, earlier.cabinet.taps)
        )
        taps = self.taps if has_same_taps else taps_of(new.model, new.sample_rate)
        longer = max(len(taps) - 1 - len(self.history), 0)
        history = np.pad(self.history, ((longer, 0), (0, 0))) if longer else self.history
        after = Memory(history, 0.0 if restart else self.turned, taps)
        jump = self._replace(history=history)._values(earlier) - after._values(chain)
        if not (glides and (self.glide or jump.any())):
            return after
        left = np.pad(self.glide.restarted(), ((0, 0), (0, longer))) if self.glide else 0
        return after._replace(glide=Glide(np.array([jump, jump]) + left))

    def _values(self, chain: Chain) -> np.ndarray:
        """All that glides, at the next sample."""
        values = np.zeros(_TAPS.start + len(self.history) + 1)
        for place, drive in (_BEFORE, chain.drive_before), (_AFTER, chain.drive_after):
            values[place] = _inverted_gain(drive) if drive else 0
        if chain.tremolo:
            values[_TREMOLO] = chain.tremolo.gain(np.full(1, self.turned))[0]
        if chain.cabinet:
            values[_TAPS][: len(self.taps)] = chain.cabinet.amount * self.taps
            values[_TAPS.start] += 1 - chain.cabinet.amount
        return values


def before(chain: Chain, memory: Memory, block: np.ndarray, sample_rate: int) -> np.ndarray:
    """The pedal's input, for a block of (samples, channels)."""
    if not chain.drive_before:
        return block
    x = np.empty(block.shape, np.float32)
    for span, glide, decays in _pieces(memory, len(block), sample_rate):
        x[span] = _gliding(chain.drive_before, glide, decays, _BEFORE).play(block[span])
    return x


def after(chain: Chain, memory: Memory, block: np.ndarray, sample_rate: int) -> Memory:
    """Turns the pedal's output into the chain's, in place, and returns the next memory."""
    increment = chain.tremolo.rate_hz / sample_rate if chain.tremolo else 0.0
    history = memory.history
    for span, glide, decays in _pieces(memory, len(block), sample_rate):
        y = block[span]
        if chain.tremolo:
            gain = chain.tremolo.gain(memory.turned + increment * np.r_[span])
            y = y * (gain + decays @ glide.terms[:, _TREMOLO] if glide else gain)[:, None]
        if chain.drive_after:
            y = _gliding(chain.drive_after, glide, decays, _AFTER).play(y)
        if chain.cabinet:
            heard = np.concatenate([history, y])
            y = y + chain.cabinet.amount * (_filtered(heard, memory.taps, len(y)) - y)
            for decay, taps in zip(decays.T, glide.terms[:, _TAPS]) if glide else ():
                y += decay[:, None] * _filtered(heard, taps, len(y)) if taps.any() else 0
            history = heard[len(y) :]
        block[span] = y
    turned = float((memory.turned + increment * len(block)) % 1)
    glide = memory.glide and memory.glide.after(len(block) / sample_rate)
    return Memory(history, turned, memory.taps, glide)


def after_whole(
    chain: Chain, y: Array, turned: Array, taps: Array, history: Array = None
) -> tuple[Array, Array]:
    """The same for a traced signal, (samples,). A knob may be such a signal too.

    Args:
        turned: The tremolo's cycles at each sample.
        taps: The cabinet's, at the signal's rate.
        history: The cabinet's inputs before the signal; silence by default.

    Returns:
        The output, and the cabinet's inputs with `history` before them.
    """
    y = chain.between(y, turned)
    heard = y if history is None else jnp.concatenate([history, y])
    if not chain.cabinet:
        return y, heard
    size = 1 << (len(heard) + len(taps)).bit_length()
    filtered = jnp.fft.irfft(jnp.fft.rfft(heard, size) * jnp.fft.rfft(taps, size), size)
    return y + chain.cabinet.amount * (filtered[len(heard) - len(y) : len(heard)] - y), heard


def taps_of(model: Pedal, sample_rate: int) -> np.ndarray:
    """Its cabinet's at that rate, or one tap of 1 if it has none."""
    cabinet = model.chain and model.chain.cabinet
    return cabinet.taps_at(model.sample_rate, sample_rate) if cabinet else np.ones(1)


def _pieces(
    memory: Memory, length: int, sample_rate: int
) -> Iterator[tuple[slice, Glide | None, np.ndarray]]:
    """Each piece's samples, any glide, and the factors on its two terms: (samples, 2)."""
    for start in range(0, length, _PIECE_SAMPLES):
        span, decays = slice(start, min(start + _PIECE_SAMPLES, length)), np.zeros((0, 2))
        if glide := memory.glide and memory.glide.after(start / sample_rate):
            time = glide.time + np.arange(span.stop - start) / (GLIDE_SECONDS * sample_rate)
            decays = np.c_[np.exp(-time), time * np.exp(-time)]
        yield span, glide, decays


def _inverted_gain(drive: Drive) -> Drive:
    """`level_db` scales the pedal's gain and this inverse alike, so the two glide in step."""
    return drive._replace(gain=1 / drive.gain)


def _gliding(drive: Drive, glide: Glide | None, decays: np.ndarray, place: slice) -> Drive:
    """The drive with each of its numbers as (samples, 1)."""
    if not (glide and glide.terms[:, place].any()):
        return drive
    values = _inverted_gain(drive) + decays @ glide.terms[:, place]
    return _inverted_gain(Drive(*values.T[..., None]))


def _filtered(heard: np.ndarray, taps: np.ndarray, length: int) -> np.ndarray:
    """The last `length` samples."""
    from scipy import signal  # Slow to import, and few models need it.

    return signal.oaconvolve(heard[1 - length - len(taps) :], taps[:, None], "valid", axes=0)
