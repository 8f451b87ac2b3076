"""Plays the parts of a `Chain` around its pedal: in a stream, and under `jit`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines.patch import GLIDE_SECONDS
from phaserjax.model.chain import Chain

_SETTLED_GLIDE = 1e-6


class Memory(NamedTuple):
    """A chain's state in a stream.

    Attributes:
        history: The cabinet's last inputs, (taps − 1, channels).
        turned: The tremolo's cycles so far, wrapped.
        taps: The cabinet's, at the stream's rate.
        earlier, share: The chain before the last change, and how much of it is still heard.
    """

    history: np.ndarray
    turned: float
    taps: np.ndarray
    earlier: Chain | None = None
    share: float = 0.0

    @classmethod
    def at_rest(cls, chain: Chain, speed: float, channels: int) -> "Memory":
        taps = chain.cabinet.taps_at(speed) if chain.cabinet else np.ones(1)
        return cls(np.zeros((len(taps) - 1, channels)), 0.0, taps)

    def fading_from(self, chain: Chain) -> "Memory":
        """After a change. If an earlier one is mostly still to come, that goes on instead."""
        return self if self.share > 0.5 else self._replace(earlier=chain, share=1.0)

    def shares(self, length: int, sample_rate: int) -> np.ndarray:
        """Of the earlier chain, at each sample of a block and one more: (samples + 1, 1)."""
        return self.share * np.exp(-np.arange(length + 1)[:, None] / (GLIDE_SECONDS * sample_rate))


def before(chain: Chain, memory: Memory, block: np.ndarray, sample_rate: int) -> np.ndarray:
    """The pedal's input, for a block of (samples, channels)."""
    x = chain.before(block)
    if memory.earlier:
        x = x + memory.shares(len(x), sample_rate)[:-1] * (memory.earlier.before(block) - x)
    return x


def after(
    chain: Chain, memory: Memory, block: np.ndarray, sample_rate: int
) -> tuple[Memory, np.ndarray]:
    """The next memory and the chain's output, from the pedal's."""
    increment = chain.tremolo.rate_hz / sample_rate if chain.tremolo else 0.0
    turned = memory.turned + increment * np.arange(len(block) + 1)[:, None]
    y, shares = chain.between(block, turned[:-1]), memory.shares(len(block), sample_rate)
    if memory.earlier:
        y = y + shares[:-1] * (memory.earlier.between(block, turned[:-1]) - y)
    heard = np.concatenate([memory.history, y])
    if chain.cabinet and len(block):
        from scipy import signal  # Slow to import, and few models need it.

        amount = chain.cabinet.amount
        if memory.earlier and memory.earlier.cabinet:
            amount = amount + shares[:-1] * (memory.earlier.cabinet.amount - amount)
        y = y + amount * (signal.oaconvolve(heard, memory.taps[:, None], "valid", axes=0) - y)
    share = float(shares[-1, 0])
    earlier = memory.earlier if share > _SETTLED_GLIDE else None
    memory = Memory(heard[len(block) :], float(turned[-1, 0] % 1), memory.taps, earlier, share)
    return memory, y.astype(np.float32)


def after_whole(chain: Chain, y: Array, speed: float, sample_rate: int) -> Array:
    """The same for a traced signal from rest, (samples,). A knob may be such a signal too."""
    turned = None
    if tremolo := chain.tremolo:
        steps = tremolo.rate_hz / sample_rate
        turned = (
            jnp.cumsum(steps) - steps
            if jnp.ndim(steps)
            else steps * jnp.arange(len(y), dtype=jnp.float32)
        )
    y = chain.between(y, turned)
    if not (cabinet := chain.cabinet):
        return y
    taps = cabinet.taps_at(speed)
    size = 1 << (len(y) + len(taps)).bit_length()
    filtered = jnp.fft.irfft(jnp.fft.rfft(y, size) * jnp.fft.rfft(taps, size), size)[: len(y)]
    return y + cabinet.amount * (filtered - y)
