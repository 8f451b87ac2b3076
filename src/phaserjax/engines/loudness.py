"""Sets a model's level so that it is as loud as its input, by ITU-R BS.1770's measure."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, is_traced
from phaserjax.engines import render
from phaserjax.engines.framing import Framing
from phaserjax.errors import PhaserError
from phaserjax.model.graph.block import Block

_HOP_SECONDS, _HOPS_IN_A_WINDOW = 0.1, 4
_RELATIVE_GATE = 0.1  # A window 10 dB below the mean does not count.
_SILENT_GATE = 1e-7  # Nor does one 70 dB below the loudest. The standard's is below full scale.
# The K-weighting's analog prototypes: a shelf for the head, and a high-pass.
_SHELF_HZ, _SHELF_Q, _SHELF_GAIN = 1_681.97, 0.70718, 1.58486
_HIGH_PASS_HZ, _HIGH_PASS_Q = 38.135, 0.50033


def match_loudness(model: Block, x: Any, sample_rate: int | None = None) -> Any:
    """A new model whose output for `x` is as loud as `x`, so that bypassing it is a fair test.

    Loudness is K-weighted and gated, as LUFS are, and averaged over the channels.

    Args:
        model: With its knobs set, for they change the loudness.
        x: Typical playing, as `render` takes it. A few cycles of the sweep are enough.
        sample_rate: Of `x`; by default the model's.

    Returns:
        A pedal or a board with another `gain`, or a graph with a `Gain` after it.

    Examples:
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 44_100)
        >>> pedal = phaserjax.Tremolo.typical("tremolo", 44_100)
        >>> matched = phaserjax.match_loudness(pedal, dry)
        >>> round(float(phaserjax.render(matched, dry).std() / dry.std()), 1)
        1.0
    """
    if is_traced(model, x):
        raise PhaserError("match_loudness reads the audio, so call it outside jit, vmap and grad.")
    sample_rate, framing = render.choose(model, sample_rate, None, None)
    return matched(model, [render.as_columns(as_audio(x, "The input"))], sample_rate, framing)


def matched(
    model: Block, blocks: Iterable[np.ndarray], sample_rate: int, framing: Framing | None
) -> Any:
    """`match_loudness` for blocks of (samples, channels), in constant memory."""
    dry, wet, blocks = _Meter(sample_rate), _Meter(sample_rate), iter(blocks)
    first = next(blocks, np.zeros((0, 1), np.float32))

    def metered() -> Iterator[np.ndarray]:
        for block in itertools.chain([first], blocks):
            dry.add(block)
            yield block

    channels = render.output_channels(model, first.shape[1])
    for block in render.render_blocks(model, metered(), channels, sample_rate, framing):
        wet.add(block)
    if not dry.power():
        raise PhaserError("The input is silent, so it has no loudness to match. Pass some playing.")
    low, high = limits.KNOBS["level_db"]
    level_db = 10 * np.log10(dry.power() / wet.power()) if wet.power() else np.inf
    if not low <= level_db <= high:
        raise PhaserError(
            f"Matching the input's loudness would take {level_db:+.0f} dB, and the level goes from "
            f"{low:+g} to {high:+g} dB. Check the knobs, and that the pedal passes this input."
        )
    return model.scaled(10 ** (level_db / 20))


class _Meter:
    """Keeps the weighted energy of each hop of the audio that it is given."""

    def __init__(self, sample_rate: int) -> None:
        from scipy import signal

        self._hop = round(_HOP_SECONDS * sample_rate)
        shelf, cut = (
            2 * sample_rate * np.tan(np.pi * hz / sample_rate) for hz in (_SHELF_HZ, _HIGH_PASS_HZ)
        )
        prototypes = (
            (
                [_SHELF_GAIN, _SHELF_GAIN**0.5 * shelf / _SHELF_Q, shelf**2],
                [1, shelf / _SHELF_Q, shelf**2],
            ),
            ([1, 0, 0], [1, cut / _HIGH_PASS_Q, cut**2]),
        )
        self._sections = np.array([np.r_[signal.bilinear(*p, sample_rate)] for p in prototypes])
        self._state: np.ndarray | None = None
        self._energies: list[float] = []
        self._waiting = np.zeros(0)  # The squares of less than one hop.

    def add(self, block: np.ndarray) -> None:
        from scipy import signal

        if not len(block):
            return
        state = np.zeros((2, 2, block.shape[1])) if self._state is None else self._state
        weighted, self._state = signal.sosfilt(self._sections, block, axis=0, zi=state)
        squares = np.r_[self._waiting, np.mean(weighted**2, axis=1)]
        whole = len(squares) - len(squares) % self._hop
        self._energies += squares[:whole].reshape(-1, self._hop).sum(1).tolist()
        self._waiting = squares[whole:]

    def power(self) -> float:
        """The gated mean, on a scale that is the same for any audio of one length."""
        if len(self._energies) < _HOPS_IN_A_WINDOW:
            return sum(self._energies) + float(self._waiting.sum())
        windows = np.convolve(self._energies, np.ones(_HOPS_IN_A_WINDOW), "valid")
        windows = windows[windows >= _SILENT_GATE * windows.max()]
        return float(windows[windows >= _RELATIVE_GATE * windows.mean()].mean())
