"""Undoes a linear model, by regularised least squares through its own engine.

It lowers |y − model(x)|² + |λ·x|² by conjugate gradients, with the model's exact adjoint.
λ is a fixed filter that follows the model's mean response, so a band that the pedal only
turns down comes back in full. The preconditioner is the model's frozen power response, frame by
frame, which takes the steps from hundreds to dozens.

See M. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems", Journal
of Research of the National Bureau of Standards 49, 1952.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.sparse import linalg

from phaserjax.arrays import Array, is_traced, on_host
from phaserjax.engines import recurrence, render
from phaserjax.engines.host import playing, transposed
from phaserjax.errors import PhaserError, PhaserWarning, check_number
from phaserjax.fitting.locking import relock
from phaserjax.fitting.wet_only import blind_lock
from phaserjax.fitting.wet_only.blind_lock import Locked
from phaserjax.fitting.wet_only.matching import LEAST_CONFIDENCE
from phaserjax.model import checking, pedal
from phaserjax.model.board import Board
from phaserjax.model.graph import block, node, panel, stereo
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.signal_sources import Curve
from phaserjax.model.graph.signals import Elapsed, Shaped, Turns
from phaserjax.model.graph.stereo import Cross
from phaserjax.model.pedal import Pedal

REGULARISATION = 2e-4
# Long audio is undone in pieces of at least this length. Each has a margin on both sides, in which
# the model settles.
_PIECE_SECONDS, _MARGIN_SECONDS = 8.0, 1.0
_LONGEST_MEMORY_SECONDS, _FORGOTTEN = 30.0, 1e-7  # Of an impulse response's energy.
_WINDOW_SECONDS = 4_096 / 44_100  # It resolves a notch, and a slow sweep moves little in it.
_BLURRED_NOTCH = 3e-3  # Of the mean power: about how deep a moving notch is within one frame.
_STEPS = 40
_BAND_HZ = (80.0, 5_000.0)  # Where the model's usual gain is taken.
_FAINT_POWER = 0.01  # Of that. A band that it passes more weakly is not boosted in full.
_LEVEL_KNOBS = ("drive_before", "drive_after", "drive", "sensitivity")
_GRAPH_PHASES = 128


@recurrence.off_mesh
def undo(
    model: Block | Locked,
    y: Any,
    sample_rate: int | None = None,
    *,
    regularisation: float = REGULARISATION,
) -> np.ndarray:
    """The dry side that a linear model turned into `y`. What a notch took away stays lost.

    It warns if the audio does not bear the model's sweep out.

    Args:
        model: With its LFOs at the take's rates and phases, or what `lock` returned.
        y: The wet side, as `render` takes audio.
        sample_rate: Of `y`, in Hz; by default the model's.
        regularisation: About the share of `y`'s power that is noise or the model's own error. Less
            restores more of each notch, and more of that noise.

    Returns:
        float32 audio of the shape of `y`.

    Raises:
        PhaserError: If the model responds to its level. It names the knob that switches that off.

    Examples:
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 44_100)
        >>> pedal = phaserjax.Tremolo.typical("tremolo", 44_100)
        >>> phaserjax.esr(dry, phaserjax.undo(pedal, phaserjax.render(pedal, dry))) < 1e-3
        True
    """
    found, model = (model, model.model) if isinstance(model, Locked) else (None, model)
    sample_rate = checked_rate(model, sample_rate)
    if is_traced(model, y):
        raise PhaserError("undo runs on the host, so call it outside jit, vmap and grad.")
    check_linear(model, sample_rate)
    y = render.checked_input(y)
    columns = render.as_columns(y)
    if found and len(found.channels) == columns.shape[1]:
        models = list(found.channels)
    else:
        models = [stereo.at_side(on_host(model), c % 2) for c in range(columns.shape[1])]
        if doubt := _doubt(found, models, columns, sample_rate):
            warnings.warn(doubt, PhaserWarning, stacklevel=3)
    pieces = undo_blocks(models, [columns], sample_rate, regularisation)
    return render.shaped_as(y, np.concatenate([columns[:0], *pieces]))


def _doubt(found: Locked | None, models: list[Any], y: np.ndarray, sample_rate: int) -> str | None:
    """Why the result is unlikely to be better than `y`, if it is."""
    if found and not found.is_heard:
        return "The pedal was not heard, so undoing it is likely to make the audio worse."
    for c in blind_lock.sounding(y) if len(y) else ():
        if blind_lock.confidence_in(models[c], y[:, c], sample_rate) < -LEAST_CONFIDENCE:
            return (
                f"The model's sweep is not that of channel {c}, so undoing it is likely to make "
                "the audio worse. Pass what phaserjax.lock finds in this audio."
            )
    return None


def check_linear(model: Block, sample_rate: int) -> None:
    checking.check(model, sample_rate)
    if node.find(model, Cross):
        raise PhaserError("Each channel is undone alone, and a Cross mixes them. Take it out.")
    entries = panel.entries_of(model)
    off = [k for k, part in panel.parts_of(model).items() if part.board and not model.knob(k)]
    heard = {name: own for name, own in entries.items() if own.part not in off}
    if on := [
        k
        for k, (part, own, _) in heard.items()
        if isinstance(part, Pedal) and own in _LEVEL_KNOBS and model.knob(k)
    ]:
        raise PhaserError(
            f"Only a linear model can be undone, and this {entries[on[0]].part} responds to the "
            f"level. Switch that off with the knob {' and '.join(f'{knob}=0' for knob in on)}."
        )
    if not pedal.with_pedals(model, lambda _: Gain()).is_linear:
        raise PhaserError(
            "Only a linear model can be undone, and this graph has a block or an envelope that "
            "responds to the level. Take that out with replaced."
        )


def undo_blocks(
    models: Sequence[Any],
    blocks: Iterable[np.ndarray],
    sample_rate: int,
    regularisation: float,
    follow: Callable[[Any, np.ndarray], Any] = lambda model, _: model,
) -> Iterator[np.ndarray]:
    """Undoes a track, from blocks of (samples, channels) to others, in bounded memory.

    Args:
        models: Each channel's, with no stereo of its own; None leaves it as it is.
        follow: Takes a model at a piece's first sample, and its channel, to a better-locked model.
    """
    check_number("regularisation", regularisation, 1e-9, 1.0)
    memory = max((_memory_seconds(own, sample_rate) for own in models if own), default=0.0)
    margin = round(max(_MARGIN_SECONDS, memory) * sample_rate)
    size = _padded(round(max(_PIECE_SECONDS, 2 * memory) * sample_rate) + 2 * margin) - 2 * margin
    if any(node.find(block.wired(own, sample_rate), Turns) for own in models if own):
        size = sys.maxsize // 2  # Only playing tells how far such an LFO has turned.
    for piece, lead, is_last in _pieces(blocks, size, margin):
        models = [own and follow(own, side) for own, side in zip(models, piece.T)]
        sides = [
            _undo_mono(own, side, sample_rate, regularisation) if own else side
            for own, side in zip(models, piece.T)
        ]
        yield np.stack(sides, axis=1)[lead : None if is_last else lead + size]
        models = [own and _later(own, (lead + size - margin) / sample_rate) for own in models]


class _LateCurve(Curve):
    """One that is already so many seconds on."""

    start_seconds: Array = 0.0

    def wired(self, wiring: Any) -> Any:
        place = Elapsed(self.seconds) + self.start_seconds / self.seconds
        return Shaped(place, table=self.values, shape="ramp")


def _later(model: Any, seconds: float) -> Any:
    """The model whose first sample is this one's at that time."""

    def change(_: Any, part: Any) -> Any:
        if not isinstance(part, Curve):
            return part
        return _LateCurve(part.values, part.seconds, vars(part).get("start_seconds", 0) + seconds)

    return relock.started_at(node.rebuilt(model, change), seconds)


def _memory_seconds(model: Any, sample_rate: int) -> float:
    """How long it rings after an impulse. Its inverse rings for about as long."""
    if not any(part.HAS_LONG_MEMORY for part in node.find(block.wired(model, sample_rate), Block)):
        return 0.0
    impulse = np.eye(1, round(_LONGEST_MEMORY_SECONDS * sample_rate), dtype=np.float32)[0]
    left = np.cumsum(playing.play(model, impulse, sample_rate)[::-1].astype(float) ** 2)
    return float(np.sum(left > _FORGOTTEN * left[-1])) / sample_rate


def _pieces(
    blocks: Iterable[np.ndarray], size: int, margin: int
) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Each with its margins, how long the first margin is, and whether it is the last."""
    waiting, lead = None, 0
    for more in blocks:
        waiting = more if waiting is None else np.concatenate([waiting, more])
        while len(waiting) > lead + size + margin:
            yield waiting[: lead + size + margin], lead, False
            waiting, lead = waiting[lead + size - margin :], margin
    if waiting is not None and len(waiting):
        yield waiting, lead, True


def _undo_mono(model: Any, y: np.ndarray, fs: int, regularisation: float) -> np.ndarray:
    if not isinstance(model, Board):
        return _solve(model, 1.0, y, fs, regularisation)
    y = y / np.float32(model.gain or 1.0)
    for part, amount in reversed(list(zip(model.blocks, model.amounts))):
        if amount == 1:
            y = _undo_mono(part, y, fs, regularisation)
        elif amount:
            y = _solve(part, amount, y, fs, regularisation)
    return y


def _padded(length: int) -> int:
    """Each length compiles its own adjoint, so there are few."""
    return 1 << (length - 1).bit_length()


def _solve(model: Any, amount: float, y: np.ndarray, fs: int, regularisation: float) -> np.ndarray:
    """Finds the input of one part, of which `amount` is switched on."""
    if not (level := np.abs(y).max()):
        return y
    model, length = pedal.with_pedals(model, _without_envelope), len(y)
    size, adjoint, share = _padded(length), transposed.of(model, fs), np.float32(amount)
    hop = round(_WINDOW_SECONDS * fs / 2)
    hz, middles = np.fft.rfftfreq(2 * hop, 1 / fs), hop * np.arange(-(-length // hop) + 1)
    power = np.abs(1 + amount * (_frozen(model, hz, middles, fs) - 1)) ** 2
    mean, band = power.mean(0), (hz > _BAND_HZ[0]) & (hz < _BAND_HZ[1])
    mean = mean + _FAINT_POWER * np.average(mean, weights=band / (hz + 1) + 1e-30) + 1e-30
    penalty = np.interp(np.fft.rfftfreq(size, 1 / fs), hz, regularisation * mean)
    inverse = (1 / (power + (regularisation + _BLURRED_NOTCH) * mean)).astype(np.float32)

    def back(v: np.ndarray) -> np.ndarray:
        return v + share * (adjoint(np.pad(v, (0, size - length)))[:length] - v)

    def normal(x: np.ndarray) -> np.ndarray:
        played = x + share * (playing.play(model, x.astype(np.float32), fs) - x)
        return back(played) + fft.irfft(fft.rfft(x, size) * penalty, size)[:length]

    shape = length, length
    operator = linalg.LinearOperator(shape, normal, dtype=np.float32)
    framed = linalg.LinearOperator(shape, lambda v: _by_frames(v, inverse, hop), dtype=np.float32)
    x = linalg.cg(operator, back(y / level), rtol=1e-5, maxiter=_STEPS, M=framed)[0]
    return (level * x).astype(np.float32)


def _without_envelope(model: Any) -> Any:
    """One with no sensitivity stays at the start of its curve."""
    if not model.envelope:
        return model
    sweep = model.control_at(model.position_of(model.sweep) + model.envelope.curve[0])
    return dataclasses.replace(model.with_sweep(sweep), envelope=None)


def _by_frames(x: np.ndarray, gains: np.ndarray, hop: int) -> np.ndarray:
    """`x` with the spectrum of each half-overlapping sine window multiplied by a row of gains."""
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
    frames = sliding_window_view(np.pad(x, (hop, hop + -len(x) % hop)), 2 * hop)[::hop]
    frames = fft.irfft(fft.rfft(frames * window) * gains) * window
    return (frames[1:, :hop] + frames[:-1, hop:]).ravel()[: len(x)]


def _frozen(model: Any, hz: np.ndarray, samples: np.ndarray, fs: int) -> np.ndarray:
    """The response at each of those samples, (samples, bins). Of a graph it is only that with all
    its LFOs at the first one's phase."""
    if isinstance(model, Pedal):
        moving, control = model.modulation(), model.phase + model.rate_hz * samples / fs
        if model.HAS_ONE_CONTROL:
            control = model.control_at(moving.positions(moving.phases_at(samples / fs))[0])
        return pedal.transfer(model, hz, control, fs)
    if not model.lfos():
        return model.response(hz, np.zeros(1), fs)
    rate_hz, phase = model.lfos()[0]
    table = model.response(hz, np.arange(_GRAPH_PHASES) / _GRAPH_PHASES, fs)
    return table[
        np.rint((phase + rate_hz * samples / fs) * _GRAPH_PHASES).astype(int) % _GRAPH_PHASES
    ]
