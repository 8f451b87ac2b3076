"""The report's plots, as matplotlib figures. They use no pyplot state, and show in a notebook."""

import io

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.fitting.outcome.result import Result, onset
from phaserjax.model.phaser import Phaser, check_model

__all__ = ["error", "losses", "responses", "sweep"]

_BAND_HZ = (60, 10_000)
_MOST_FRAMES = 700
_MOST_LABELS = 12


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def sweep(result: Result) -> Figure:
    """The learned sweep and the model's deepest notches, over the measured wet-to-dry gain."""
    model, audio, fs = result.model, result.audio, result.model.sample_rate
    length = min(len(audio.dry), round(fs * max(2.0, 3.5 / max(model.rate_hz, 1e-3))))
    first = min(onset(audio.dry), len(audio.dry) - length)
    part = slice(first, first + length)
    centres, hz, (dry, wet) = _powers(fs, audio.dry[part], audio.wet[part])
    gain_db = np.where(dry > 1e-7 * dry.max(), _decibels(wet) - _decibels(dry), np.nan)
    top_db, seconds = np.nanpercentile(gain_db, 97), (first + centres) / fs

    figure = _figure(3.8, right=0.97)
    axes = figure.subplots()
    mesh = axes.pcolormesh(
        seconds, hz, gain_db.T, cmap="magma", vmin=top_db - 36, vmax=top_db, rasterized=True
    )
    cycles = audio.cycles[first + centres]
    axes.plot(
        seconds, model.break_hz(cycles), color="c", linewidth=2, label="learned break frequency"
    )
    fine_hz = np.geomspace(hz[0], hz[-1], 400)
    size = np.abs(model.response(fine_hz, cycles[::5]))
    inner = size[:, 1:-1]
    frame, band = np.nonzero(
        (inner < size[:, :-2]) & (inner < size[:, 2:]) & (inner < 0.7 * np.median(size))
    )
    axes.plot(seconds[::5][frame], fine_hz[1 + band], "w.", markersize=2.5, label="model's notches")
    axes.set(
        yscale="log", ylim=hz[[0, -1]], xlabel="time (s)", ylabel="frequency (Hz)", facecolor="0.5"
    )
    _plain_ticks(axes.yaxis)
    figure.subplots_adjust(top=0.89)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, facecolor="0.1", labelcolor="w")
    figure.colorbar(mesh, label="measured gain (dB)", pad=0.02)
    return figure


def responses(model: Phaser) -> Figure:
    """The frequency response at five points from the bottom of the sweep to the top."""
    check_model(model)
    hz = np.geomspace(30, min(16_000, 0.45 * model.sample_rate), 600)
    log_sweep = np.log(np.asarray(model.sweep_hz))
    points = np.abs(log_sweep - np.linspace(log_sweep.min(), log_sweep.max(), 5)[:, None]).argmin(1)
    gain_db = _decibels(np.abs(model.response(hz, points / len(log_sweep))) ** 2)

    figure = _figure(3.4, right=0.8)
    axes = figure.subplots()
    for curve, point, colour in zip(
        gain_db, points, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, 5))
    ):
        axes.semilogx(hz, curve, color=colour, label=f"{model.sweep_hz[point]:.0f} Hz")
    top = gain_db.max() + 3
    axes.set(
        xlim=hz[[0, -1]],
        ylim=(max(top - 45, gain_db.min() - 3), top),
        xlabel="frequency (Hz)",
        ylabel="gain (dB)",
    )
    _plain_ticks(axes.xaxis)
    axes.grid(alpha=0.3)
    axes.legend(title="break\nfrequency", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def error(result: Result) -> Figure:
    """The error on the audio fitted, against time and against frequency."""
    audio, fs = result.audio, result.model.sample_rate
    residual = audio.wet - audio.estimate
    starts = np.linspace(0, len(residual), 81).astype(int)[:-1]
    wet, left = (np.add.reduceat(x**2, starts, dtype=float) for x in (audio.wet, residual))
    percent = 100 * np.where(wet > 1e-4 * wet.mean(), left, np.nan) / (wet + 1e-300)

    figure = _figure(5.2, hspace=0.35)
    in_time, in_frequency = figure.subplots(2)
    in_time.semilogy((starts + starts[1] / 2) / fs, percent + 1e-12, color="C3")
    in_time.axhline(100 * result.esr + 1e-12, color="k", linestyle=":", label="whole take")
    in_time.set(xlabel="time (s)", ylabel="ESR (%)", xlim=(0, len(residual) / fs))
    in_time.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    in_time.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    in_time.yaxis.set_minor_formatter(ticker.NullFormatter())
    _, hz, powers = _powers(fs, audio.wet, residual)
    for power, label, colour in zip(powers, ("wet", "residual"), ("C0", "C3")):
        in_frequency.semilogx(
            hz, _decibels(power.mean(0) / powers[0].mean(0).max()), colour, label=label
        )
    in_frequency.set(xlabel="frequency (Hz)", ylabel="level (dB)", xlim=hz[[0, -1]])
    _plain_ticks(in_frequency.xaxis)
    for axes in (in_time, in_frequency):
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right")
    return figure


def losses(result: Result) -> Figure:
    """Each seed's loss during Adam. The one that was kept is black."""
    figure = _figure(3.6, right=0.58 if result.model.recipe == "auto" else 0.82)
    axes = figure.subplots()
    seeds = sorted(result.seeds, key=lambda seed: (seed.outcome != "best", seed.esr))
    for i, seed in enumerate(seeds[:256]):
        style = (
            {"color": "k", "linewidth": 2, "zorder": 3}
            if i == 0
            else {"linewidth": 1, "color": matplotlib.colormaps["tab20"](i % 20)}
        )
        axes.semilogy(100 * seed.history, label=seed.label if i < _MOST_LABELS else None, **style)
    axes.set(xlabel="Adam step", ylabel="loss on the frames engine (%)")
    _plain_ticks(axes.yaxis)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1.02), frameon=False, fontsize=8)
    return figure


def _figure(height: float, right: float = 0.97, hspace: float = 0.2) -> Figure:
    """With fixed margins, which draw in half the time of an automatic layout."""
    figure = _Figure((7.6, height))
    figure.subplots_adjust(0.11, 0.55 / height, right, 1 - 0.12 / height, hspace=hspace)
    return figure


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-30)


def _powers(
    sample_rate: int, *signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The frames' centres in samples, the bands' frequencies, and each signal's power there."""
    size = round(0.046 * sample_rate)
    hop = max(size // 8, len(signals[0]) // _MOST_FRAMES)
    top_hz = min(_BAND_HZ[1], 0.45 * sample_rate)
    edges = np.unique(np.rint(np.geomspace(_BAND_HZ[0], top_hz, 130) * size / sample_rate)).astype(
        int
    )
    frames = [sliding_window_view(x, size)[::hop] * np.hanning(size) for x in signals]
    powers = [
        np.add.reduceat(np.abs(np.fft.rfft(x)) ** 2, edges, axis=1)[:, :-1] / np.diff(edges)
        for x in frames
    ]
    hz = (edges[:-1] + edges[1:] - 1) / 2 * sample_rate / size
    return np.arange(len(frames[0])) * hop + size // 2, hz, powers
