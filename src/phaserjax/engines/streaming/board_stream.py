"""Streams a board as one part after another, each on its own engine, and a room by convolution."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.engines import patch
from phaserjax.errors import PhaserError
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.pedal import Pedal

_FADE_SECONDS = 2 * patch.GLIDE_SECONDS

# Takes a part's number, its state and its input, to its next state and its output.
PlayPart = Callable[[int, Any, np.ndarray], tuple[Any, np.ndarray]]


class FirStream(NamedTuple):
    """A stream of one `Fir` alone, which may be far too long for a loop over its taps.

    Attributes:
        memory: Each channel's last inputs, (channels, taps − 1).
    """

    sample_rate: int
    source: Fir
    taps: np.ndarray
    memory: np.ndarray

    @classmethod
    def at_rest(cls, fir: Fir, sample_rate: int, channels: int) -> "FirStream":
        taps = np.asarray(fir.at_rate(sample_rate).taps, np.float32)
        return cls(sample_rate, fir, taps, np.zeros((channels, len(taps) - 1), np.float32))

    def advance(self, x: np.ndarray) -> tuple["FirStream", np.ndarray]:
        from scipy import signal  # Slow to import, and few models need it.

        if not len(x):
            return self, np.zeros(x.shape, np.float32)
        heard = np.concatenate([self.memory, x.T], axis=1, dtype=np.float32)
        y = np.stack([signal.convolve(own, self.taps, "valid") for own in heard], axis=1)
        return self._replace(memory=heard[:, len(x) :]), y

    def change(self, fir: Any, x: np.ndarray) -> tuple["FirStream", np.ndarray]:
        """`advance` with other taps, to which the sound fades."""
        new = isinstance(fir, Fir) and FirStream.at_rest(fir, self.sample_rate, len(self.memory))
        if not new or len(new.taps) != len(self.taps):
            raise PhaserError("This graph has other blocks or sources. Start a new stream for it.")
        after, y = new._replace(memory=self.memory).advance(x)
        old = self.advance(x[: round(_FADE_SECONDS * self.sample_rate)])[1]
        y[: len(old)] += np.linspace(1, 0, len(old), dtype=np.float32)[:, None] * (
            old - y[: len(old)]
        )
        return after, y


class BoardStream(NamedTuple):
    """All that a board's stream remembers between blocks. It is opaque, and never mutated.

    Attributes:
        models, states: Each part's.
        levels: Each part's amount and then the gain, as they are heard now. They glide to the
            `source`'s.
    """

    sample_rate: int
    source: Pedal
    models: tuple[Any, ...]
    states: tuple[Any, ...]
    levels: np.ndarray
    has_played: bool = False

    @classmethod
    def at_rest(cls, model: Pedal, sample_rate: int, start: Callable[[Any], Any]) -> "BoardStream":
        """`start` gives a part's state at rest."""
        models = tuple(model.parts().values())
        return cls(sample_rate, model, models, tuple(map(start, models)), _levels(model))

    @property
    def memory(self) -> Sequence[Any]:
        """One item for each channel."""
        return self.states[0].memory

    def retuned(self, model: Any) -> "BoardStream":
        assert self.source.board
        if not (getattr(model, "board", None) and model.board.names == self.source.board.names):
            raise PhaserError("This model has another board, or none. Start a new stream for it.")
        levels = self.levels if self.has_played else _levels(model)
        return self._replace(source=model, models=tuple(model.parts().values()), levels=levels)

    def advance(self, x: np.ndarray, play: PlayPart) -> tuple["BoardStream", np.ndarray]:
        """A part that is switched off goes on playing unheard, so that it can be switched on."""
        goals, states = _levels(self.source), []
        levels, last = list(goals), goals
        if len(x) and not np.allclose(self.levels, goals, 1e-6, 1e-7):
            time = np.arange(1, len(x) + 1) / (patch.GLIDE_SECONDS * self.sample_rate)
            paths = goals[:, None] + (self.levels - goals)[:, None] * np.exp(-time)
            levels, last = list(paths[..., None]), paths[:, -1]
        for number, (state, amount) in enumerate(zip(self.states, levels)):
            state, y = play(number, state, x)
            x = y if np.all(amount == 1) else (x + amount * (y - x)).astype(np.float32)
            states.append(state)
        after = self._replace(states=tuple(states), levels=last if len(x) else self.levels)
        return after._replace(has_played=True), (x * levels[-1]).astype(np.float32)


def _levels(model: Pedal) -> np.ndarray:
    assert model.board
    return np.array([*model.board.amounts, model.board.gain], float)
