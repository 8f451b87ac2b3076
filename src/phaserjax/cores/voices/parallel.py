"""A faster form of voices side by side: they share one filter bank, and those whose filters are
flat share one delay line."""

from typing import Any, ClassVar

import jax.numpy as jnp

from phaserjax.arrays import Array
from phaserjax.model import bank, sections
from phaserjax.model.graph import rings
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static
from phaserjax.model.graph.rings import Ring


class SharedVoices(Block):
    """
    Args:
        weights, delays, levels: Each voice's filter, its delay in samples and its gain.
        shares: Those of the bank's stages, as many as any voice weighs.
        size: That of each ring.
    """

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    weights: tuple[tuple, ...]
    delays: tuple[Array, ...]
    levels: tuple[Array, ...]
    shares: tuple[Array, ...]
    size: int = static()

    @classmethod
    def of(cls, voices: Any) -> "SharedVoices":
        """Fuses the voices of a tuned `Parallel`, each of whose branches is a bank, a line and a
        gain."""
        banks, lines, gains = zip(*(voice.blocks for voice in voices.blocks))
        return cls(
            tuple(tuple(own.weights) for own in banks),
            tuple(line.samples for line in lines),
            tuple(own.gain for own in gains),
            max((own.shares for own in banks), key=len),
            lines[0].size,
        )

    def rest(self, sample_rate: int) -> Any:
        return (0.0,) * len(self.shares), (Ring.at_rest(self.size),) * len(set(self._rings))

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        held, outputs = bank.step(state[0], x, self.shares)
        inputs = {
            ring: sum(w * output for w, output in zip(own, outputs)) if len(own) > 1 else x
            for ring, own in zip(self._rings, self.weights)
        }
        written = [ring.written(inputs[i]) for i, ring in enumerate(state[1])]
        y = sum(
            written[i].read(*sections.delay_taps(delay, level if len(own) > 1 else level * own[0]))
            for i, own, delay, level in zip(self._rings, self.weights, self.delays, self.levels)
        )
        return (held, tuple(ring.advanced() for ring in written)), y

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        warped, y = sections.convolution_bins(len(x)), 0.0
        for own, delay, level in zip(self.weights, self.delays, self.levels):
            gains = bank.response(own, jnp.asarray(warped), sample_rate) if len(own) > 1 else own[0]
            taps = sections.delay_taps(delay, level)
            y = y + rings.read_whole(sections.convolve(gains, x), self.size, *taps)
        return y

    @property
    def _rings(self) -> list[int]:
        """The number of the ring that each voice reads."""
        owners = [i if len(own) > 1 else -1 for i, own in enumerate(self.weights)]
        return [sorted(set(owners)).index(owner) for owner in owners]
