"""The report's plots, as matplotlib figures. They use no pyplot state, and show in a notebook."""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.arrays import on_host
from phaserjax.fitting.locking import by_track
from phaserjax.fitting.outcome.result import Result, onset
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import pedal
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve, Envelope, Lfo
from phaserjax.model.pedal import Pedal

__all__ = ["error", "losses", "responses", "sweep"]

_BAND_HZ = (60, 10_000)
_MOST_FRAMES = 450  # About one for each pixel.
WIDTH_INCHES = 3.8  # On a phone of 320 pixels, its text is then 12 pixels high.
# The room for the ticks and the label on each side of a panel, and for each line of a legend.
_LEFT_INCHES, _RIGHT_INCHES, _BELOW_INCHES, _LINE_INCHES = 0.75, 0.2, 0.55, 0.2
_LINE_LETTERS = 42  # What fits across a figure, beside a legend's handle.
_MOST_LABELS, _MOST_TICKS = 6, 6
_MOST_CYCLES_SHOWN = 20
_CYCLES_SHOWN, _LEAST_SECONDS_SHOWN, _MOST_SECONDS_WITH_NO_LFO = 3.5, 2.0, 8.0
_MOST_SOURCES, _MOST_NOTCHES = 6, 6
_RAINBOW = ("C4", "C0", "C2", "C1", "C3")  # Each stands out from white, and from black.
NO_BAND = (0.0, 0.0)  # For a model that is right in none, so that all is shaded.


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


class _PlainLocator(ticker.Locator):
    """A few round numbers on a log axis, however many decades it spans."""

    def __call__(self) -> list[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for digits in (1, 2, 5), (1, 3), (1,):
            ticks = [x for k in decades for d in digits if low <= (x := d * 10.0**k) <= high]
            if len(ticks) <= _MOST_TICKS:
                break
        if len(ticks) < 2:
            return [x for x in ticker.MaxNLocator(4).tick_values(low, high) if low <= x <= high]
        return ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]


def sweep(result: Result) -> Figure:
    """The learned sweep over what was measured: the wet-to-dry gain at each frequency if the
    control is a frequency, and otherwise the control itself."""
    if isinstance(result.model, Block):
        return _sources(result.model)
    model, dry, fs = result.model, result.audio.dry, result.model.sample_rate
    slowest_hz = min(model.modulation().rates_hz)
    seconds = _CYCLES_SHOWN / max(slowest_hz, 1e-3) if model.has_lfo else _MOST_SECONDS_WITH_NO_LFO
    length = min(len(dry), round(fs * max(_LEAST_SECONDS_SHOWN, seconds)))
    first = min(onset(dry), len(dry) - length)
    draw = _sweep_over_gain if model.CONTROL_IS_FREQUENCY else _sweep_over_track
    return (draw if model.HAS_ONE_CONTROL else _controls)(result, slice(first, first + length))


def _sources(graph: Block) -> Figure:
    """A panel for each of a graph's first sources: a cycle, a curve of the level, or a path."""
    names = {id(part): name for name, part in reversed(list(node.walk(graph)))}
    sources = node.find(graph, Lfo | Envelope | Curve)[:_MOST_SOURCES]
    figure, panels = _figure([1.3] * max(len(sources), 1), lines=1)
    if not sources:
        panels[0].set_axis_off()
        figure.text(0.5, 0.5, "Nothing in this graph moves.", ha="center")
        return figure
    share = np.linspace(0, 1, 512)
    for axes, source in zip(panels, sources):
        if isinstance(source, Lfo):
            x, y = share, source.at(share)
            label = f"phase (cycles of {source.rate_hz:.4g} Hz)"
        elif isinstance(source, Envelope):
            x, y, label = source.full_level * share**2, source.at(share), "input level"
        else:
            x, y, label = source.seconds * share, source.at(source.seconds * share), "time (s)"
        axes.plot(x, y, "C3")
        axes.set(xlabel=label, ylabel="value", xlim=x[[0, -1]])
        axes.set_title(shortened(names[id(source)], 30), fontsize="medium", parse_math=False)
        axes.grid(alpha=0.3)
    return figure


def _controls(result: Result, part: slice) -> Figure:
    """A model's many controls, with a panel for each quantity. None is measured on its own."""
    model, moving = result.model, result.model.modulation()
    stop = min(
        part.stop,
        part.start + round(_MOST_CYCLES_SHOWN * model.sample_rate / max(*moving.rates_hz, 1e-3)),
    )
    seconds = np.linspace(part.start, stop, 2_000) / model.sample_rate
    names, positions = model.control_names(), moving.positions(moving.phases_at(seconds))
    owners, quantities = (list(dict.fromkeys(column)) for column in zip(*names))

    figure, panels = _figure([1.4] * len(quantities), lines=math.ceil(len(owners) / 3), shared=True)
    for (owner, quantity), position in zip(names, positions):
        axes = panels[quantities.index(quantity)]
        axes.plot(seconds, position, f"C{owners.index(owner)}", linewidth=1.2, label=owner)
        axes.set(ylabel=quantity, xlim=seconds[[0, -1]])
        axes.grid(alpha=0.3)
    for axes in panels:  # From 0, so that what barely moves looks so.
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, 0), 1.1 * max(high, 0.1))
    panels[-1].set_xlabel("time (s)")
    _legend(panels[0], columns=3)
    return figure


def _sweep_over_track(result: Result, part: slice) -> Figure:
    model, control = _first_pedal(result.model), result.control[part]
    fs = model.sample_rate
    dry, wet = result.audio.dry[part], result.audio.wet[part]
    live = (dry != 0) | (wet != 0)
    track = by_track.measure(model, Take(dry, wet, live, live, fs, Clock()))[0]
    n = np.clip(track.n.astype(int), 0, len(dry) - 1)
    measured, weight = model.control_at(track.position), track.weight / track.weight.max()
    # The recordings alone do not tell a vibrato's mean delay, or the level of a tremolo's peak.
    ours, theirs = (np.average(x, weights=weight) + 1e-12 for x in (control[n], measured))
    measured = measured + (ours - theirs) if model.UNIT else measured * (ours / theirs)

    figure, (axes,) = _figure([2.3], lines=1)
    every = max(1, len(control) // 4_000)
    seconds = (part.start + np.arange(len(control))) / fs
    axes.plot(seconds[::every], control[::every], "C3", linewidth=1, label="learned")
    shades = np.c_[np.zeros((len(n), 3)), 0.1 + 0.6 * np.sqrt(weight)]
    axes.scatter(seconds[n], measured, 7, shades, linewidths=0)
    axes.plot([], [], "k.", label="measured")
    low, high = control.min(), control.max()
    margin = 0.15 * (high - low) + 1e-3 * high + 1e-9
    label = f"{model.CONTROL} ({model.UNIT})" if model.UNIT else model.CONTROL
    axes.set(
        xlim=seconds[[0, -1]], ylim=(low - margin, high + margin), xlabel="time (s)", ylabel=label
    )
    axes.grid(alpha=0.3)
    _legend(axes)
    return figure


def _sweep_over_gain(result: Result, part: slice) -> Figure:
    model, audio, fs, first = result.model, result.audio, result.model.sample_rate, part.start
    centres, hz, (dry, wet) = _powers(fs, audio.dry[part], audio.wet[part])
    gain_db = np.where(dry > 1e-7 * dry.max(), _decibels(wet) - _decibels(dry), np.nan)
    top_db, seconds = np.nanpercentile(gain_db, 97), (first + centres) / fs

    figure, (axes, scale) = _figure([2.4, 0.1], lines=1)
    mesh = axes.pcolormesh(
        seconds, hz, gain_db.T, cmap="magma", vmin=top_db - 36, vmax=top_db, rasterized=True
    )
    control = result.control[first + centres].astype(float)
    axes.plot(seconds, control, color="c", linewidth=2, label="learned sweep")
    fine_hz = np.geomspace(hz[0], hz[-1], 400)
    size = np.abs(pedal.transfer(model, fine_hz, control[::5], fs))
    inner = size[:, 1:-1]
    frame, band = np.nonzero(
        (inner < size[:, :-2]) & (inner < size[:, 2:]) & (inner < 0.7 * np.median(size))
    )
    if len(frame):
        style: dict[str, Any] = {"markersize": 3, "markeredgecolor": "0.4", "markeredgewidth": 0.3}
        axes.plot(seconds[::5][frame], fine_hz[1 + band], "w.", label="its notches", **style)
    axes.set(
        yscale="log", ylim=hz[[0, -1]], xlabel="time (s)", ylabel="frequency (Hz)", facecolor="0.5"
    )
    plain_ticks(axes.yaxis)
    _legend(axes, markerscale=4)
    figure.colorbar(mesh, scale, label="measured gain (dB)", orientation="horizontal")
    return figure


def responses(model: Pedal | Block, heard_band_hz: tuple[float, float] | None = None) -> Figure:
    """The frequency response at five points from the bottom of the sweep to the top, or for a graph
    at five phases of its LFOs. What lies outside a `Result`'s `heard_band_hz` is shaded. Of a
    board it is the first pedal's."""
    model = model if isinstance(model, Block) else _first_pedal(model)
    top_hz, model = min(16_000, 0.45 * pedal.checked_rate(model, None)), on_host(model)
    hz = np.geomspace(30, top_hz, 600)
    if isinstance(model, Block):
        controls = np.linspace(0, 0.5, 5 if model.lfos() else 1)
        is_comb, name, unit, gains = False, "LFO phase", "cycles", model.response(hz, controls)
    else:
        low, high = (model.position_of(np.float64(end)) for end in model.control_range())
        controls = model.control_at(np.linspace(low, high, 5, endpoint=model.HAS_ONE_CONTROL))
        is_comb, name, unit = model.is_comb, model.CONTROL, model.UNIT
        if is_comb:  # It is even in frequency, and only its first teeth can be told apart.
            hz = np.linspace(10, min(top_hz, 3e3 / max(controls[2], 1e-3)), 900)
        gains = pedal.transfer(model, hz, controls, model.sample_rate)
    gain_db = _decibels(np.abs(gains) ** 2)
    dips = np.flatnonzero(np.diff(np.sign(np.diff(gain_db[len(gain_db) // 2].round(3)))) == 2)
    if len(dips) > 2 * _MOST_NOTCHES:  # As an ensemble has. Beyond the first few they are a blur.
        hz, gain_db = hz[: dips[_MOST_NOTCHES]], gain_db[:, : dips[_MOST_NOTCHES]]

    figure, (axes,) = _figure([2.2], lines=3)
    for curve, control, colour in zip(gain_db, controls, _RAINBOW):
        value = f"{control:.0f}" if control > 100 else f"{round(control, 3):.3g}"
        axes.plot(hz, curve, color=colour, label=value)
    if is_comb:
        axes.xaxis.set(major_locator=ticker.MaxNLocator(5), major_formatter=_plain_number)
    else:
        axes.set_xscale("log")
        plain_ticks(axes.xaxis)
    _shade_unheard(axes, heard_band_hz)
    top = gain_db.max() + 3
    axes.set(
        xlim=hz[[0, -1]],
        ylim=(max(top - 45, gain_db.min() - 3), top),
        xlabel="frequency (Hz)",
        ylabel="gain (dB)",
    )
    axes.grid(alpha=0.3)
    _legend(axes, columns=3, title=f"{name} ({unit})" if unit else name)
    return figure


def error(result: Result) -> Figure:
    """The error on the audio fitted, against time and against frequency."""
    audio, fs = result.audio, pedal.checked_rate(result.model, None)
    residual = audio.wet - audio.estimate
    starts = np.linspace(0, len(residual), 81).astype(int)[:-1]
    wet, left = (np.add.reduceat(x**2, starts, dtype=float) for x in (audio.wet, residual))
    percent = 100 * np.where(wet > 1e-4 * wet.mean(), left, np.nan) / (wet + 1e-300)

    figure, (in_time, in_frequency) = _figure([1.4, 1.4], lines=1)
    in_time.semilogy((starts + starts[1] / 2) / fs, percent + 1e-12, color="C3")
    in_time.axhline(100 * result.esr + 1e-12, color="k", linestyle=":", label="whole take")
    for i, (start, stop) in enumerate(result.left_out):
        in_time.axvspan(start, stop, color="C1", alpha=0.3, label=None if i else "left out")
    in_time.set(xlabel="time (s)", ylabel="ESR (%)", xlim=(0, len(residual) / fs))
    plain_ticks(in_time.yaxis)
    _, hz, powers = _powers(fs, audio.wet, residual)
    for power, label, colour in zip(powers, ("wet", "residual"), ("C0", "C3")):
        in_frequency.semilogx(
            hz, _decibels(power.mean(0) / powers[0].mean(0).max()), colour, label=label
        )
    in_frequency.set(xlabel="frequency (Hz)", ylabel="level (dB)", xlim=hz[[0, -1]])
    plain_ticks(in_frequency.xaxis)
    _shade_unheard(in_frequency, result.heard_band_hz or NO_BAND)
    for axes in (in_time, in_frequency):
        axes.grid(alpha=0.3)
        _legend(axes)
    return figure


def losses(result: Result) -> Figure:
    """Each seed's loss, step by step. The one that was kept is black and thick."""
    seeds = sorted(result.seeds, key=lambda seed: (seed.outcome != "best", seed.esr))
    named = len(seeds) if len(seeds) <= _MOST_LABELS else _MOST_LABELS - 1
    labels = [textwrap.fill(seed.label, _LINE_LETTERS) for seed in seeds[:named]]
    labels += [f"{len(seeds) - named} others"] if seeds[named:] else []
    figure, (axes,) = _figure([2.0], lines=sum(1 + label.count("\n") for label in labels))
    for i, seed in enumerate(seeds[:256]):
        colour = "k" if i == 0 else f"C{i - 1}" if i < named else "0.7"
        label, width = labels[i] if i < len(labels) else None, 1 if i else 2.5
        axes.semilogy(
            100 * seed.history, color=colour, linewidth=width, label=label, zorder=3 - i / 256
        )
    axes.set(xlabel="step", ylabel="loss (%)")
    axes.locator_params("x", nbins=5, integer=True)
    plain_ticks(axes.yaxis)
    axes.grid(alpha=0.3)
    _legend(axes, columns=1)
    return figure


def _first_pedal(model: Pedal) -> Pedal:
    return next(iter(model.parts().values()))


def _figure(heights: list[float], *, lines: int, shared: bool = False) -> tuple[Figure, list[Axes]]:
    """Panels of these heights in inches, with fixed margins, which draw in half the time of an
    automatic layout.

    Args:
        lines: Of the legend or the title that there is room for above each panel.
        shared: Whether they have one legend and one horizontal axis.
    """
    above = 0.15 + lines * _LINE_INCHES
    gaps = [above, *[0.2 if shared else _BELOW_INCHES + above * (h > 1) for h in heights[1:]]]
    total = sum(heights) + sum(gaps) + _BELOW_INCHES
    figure, top = _Figure((WIDTH_INCHES, total)), total
    left, width = _LEFT_INCHES / WIDTH_INCHES, 1 - (_LEFT_INCHES + _RIGHT_INCHES) / WIDTH_INCHES
    for gap, height in zip(gaps, heights):
        top -= gap + height
        figure.add_axes((left, top / total, width, height / total))
    for axes in figure.axes[:-1] if shared else ():
        axes.tick_params(labelbottom=False)
    return figure, figure.axes


def _legend(axes: Axes, columns: int = 2, **style: Any) -> None:
    """Above the panel, where it hides nothing, and in the middle of the figure's width."""
    middle = (WIDTH_INCHES / 2 - _LEFT_INCHES) / (WIDTH_INCHES - _LEFT_INCHES - _RIGHT_INCHES)
    style |= {"labelspacing": 0.3, "columnspacing": 1.2, "handlelength": 1.4, "borderpad": 0}
    axes.legend(
        loc="lower center", bbox_to_anchor=(middle, 1), ncols=columns, frameon=False, **style
    )


def _shade_unheard(axes: Axes, heard_band_hz: tuple[float, float] | None) -> None:
    if heard_band_hz:
        (left, right), (low, high) = axes.get_xlim(), heard_band_hz
        for start, stop in ((left, low), (high, right)):
            if start < stop:
                axes.axvspan(start, stop, color="0.5", alpha=0.25, linewidth=0)


def plain_ticks(axis: Axis) -> None:
    """Labels a log axis with a few round numbers."""
    axis.set_major_locator(_PlainLocator())
    axis.set_major_formatter(_plain_number)
    axis.set_minor_locator(ticker.NullLocator())


def shortened(text: str, letters: int = _LINE_LETTERS) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


def _plain_number(value: float, _: Any = None) -> str:
    if value >= 1_000:
        return f"{value / 1_000:g}k"
    if 0 < value < 0.001:
        digits, exponent = f"{value:.1e}".split("e")
        raised = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        return f"{float(digits):g}·10{raised}".removeprefix("1·")
    return f"{value:g}"


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-30)


def _powers(
    sample_rate: int, *signals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The frames' centres in samples, the bands' frequencies, and each signal's power there."""
    size = 1 << round(np.log2(0.046 * sample_rate))
    hop = max(size // 8, len(signals[0]) // _MOST_FRAMES)
    top_hz = min(_BAND_HZ[1], 0.45 * sample_rate)
    edges = np.unique(np.rint(np.geomspace(_BAND_HZ[0], top_hz, 130) * size / sample_rate)).astype(
        int
    )
    frames = [sliding_window_view(x, size)[::hop] * np.hanning(size) for x in signals]
    spectra = [np.fft.rfft(x)[:, : edges[-1]] for x in frames]
    powers = [np.add.reduceat(np.abs(x) ** 2, edges[:-1], axis=1) / np.diff(edges) for x in spectra]
    hz = (edges[:-1] + edges[1:] - 1) / 2 * sample_rate / size
    return np.arange(len(frames[0])) * hop + size // 2, hz, powers
