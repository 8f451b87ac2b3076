"""What each plot of a fit shows. The package's functions of the same names describe them."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.arrays import on_host
from phaserjax.fitting.locking import by_track
from phaserjax.fitting.outcome.result import Result, onset
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import modulation, pedal
from phaserjax.model.graph import node, signals, wiring
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.signal_sources import Curve, Envelope, Lfo
from phaserjax.model.graph.wiring import Rates, Wiring
from phaserjax.model.pedal import Pedal
from phaserjax.plots.charts import COLOURS, Chart, ColourMap, Dots, Line, Mark, Panel, Span
from phaserjax.plots.scales import Axis

_BAND_HZ = (60, 10_000)
_MOST_FRAMES = 450  # About one for each pixel.
_TALL, _LOW = 190, 118  # The height of a chart's only panel, and of each of several.
_MOST_LABELS, _MOST_SEEDS = 6, 256
_MOST_CYCLES_SHOWN = 20
_CYCLES_SHOWN, _LEAST_SECONDS_SHOWN, _MOST_SECONDS_WITH_NO_LFO = 3.5, 2.0, 8.0
_MOST_SOURCES, _MOST_NOTCHES = 6, 6
_RAINBOW = ("purple", "blue", "green", "orange", "red")
_TIME, _FREQUENCY = "time (s)", "frequency (Hz)"
NO_BAND = (0.0, 0.0)  # For a model that is right in none, so that all is shaded.


def sweep(result: Result) -> Chart:
    if not result.model.lead:
        return _sources(result.model)
    model, dry, fs = result.model, result.audio.dry, result.model.sample_rate
    slowest_hz = min(model.modulation().rates_hz)
    seconds = _CYCLES_SHOWN / max(slowest_hz, 1e-3) if model.has_lfo else _MOST_SECONDS_WITH_NO_LFO
    length = min(len(dry), round(fs * max(_LEAST_SECONDS_SHOWN, seconds)))
    first = min(onset(dry), len(dry) - length)
    chart = _sweep_over_gain if model.CONTROL_IS_FREQUENCY else _sweep_over_track
    return (chart if model.HAS_ONE_CONTROL else _controls)(result, slice(first, first + length))


def _sources(graph: Block) -> Chart:
    """A panel for each of a graph's first sources: a cycle, a curve of the level, or a path."""
    names = {id(part): name for name, part in reversed(list(node.walk(graph)))}
    share, panels = np.linspace(0, 1, 512), []
    for source in node.find(graph, Lfo | Envelope | Curve)[:_MOST_SOURCES]:
        still = node.with_parts(
            source, lambda own: signals.held_still(wiring.again(own, Wiring(Rates.of(1))), 0.0)
        )
        if isinstance(source, Lfo):
            x, y = share, still.at(share)
            label = f"phase (cycles of {still.rate_hz:.4g} Hz)"
        elif isinstance(source, Envelope):
            x, y = still.full_level * share**2, still.shaped(share, "ramp").value()
            label = "input level"
        else:
            x, y, label = source.seconds * share, modulation.read_curve(source.values, share), _TIME
        axes = Axis.around(label, x, margin=0), Axis.around("value", y)
        panels.append(Panel(*axes, [Line(x, y, "red")], _LOW, names[id(source)]))
    for name, part in graph.parts().items():
        if part.lead and part.has_lfo and part.HAS_ONE_CONTROL:
            y, label = part.control(share), f"phase (cycles of {part.rate_hz:.4g} Hz)"
            axes = Axis.around(label, share, margin=0), Axis.around(control_label(part), y)
            panels.append(Panel(*axes, [Line(share, y, "red")], _LOW, name))
    return Chart(panels, note="Nothing in this graph moves.")


def _controls(result: Result, part: slice) -> Chart:
    """A model's many controls, with a panel for each quantity. None is measured on its own."""
    model, moving = result.model, result.model.modulation()
    stop = min(
        part.stop,
        part.start + round(_MOST_CYCLES_SHOWN * model.sample_rate / max(*moving.rates_hz, 1e-3)),
    )
    seconds = np.linspace(part.start, stop, 2_000) / model.sample_rate
    names, positions = model.control_names(), moving.positions(moving.phases_at(seconds))
    owners, quantities = (list(dict.fromkeys(column)) for column in zip(*names))
    colours, panels = dict(zip(owners, itertools.cycle(COLOURS))), []
    for quantity in quantities:
        lines = [
            Line(seconds, position, colours[owner], owner, 1.4)
            for (owner, own), position in zip(names, positions)
            if own == quantity
        ]
        y = Axis.around(quantity, *(line.y for line in lines))
        # From 0, so that what barely moves looks so.
        y = y._replace(low=min(y.low, 0), high=1.1 * max(y.high, 0.1))
        panels.append(Panel(Axis.around(_TIME, seconds, margin=0), y, lines, _LOW))
    return Chart(panels, is_shared=True)


def _sweep_over_track(result: Result, part: slice) -> Chart:
    model, control = result.model.lead, result.control[part]
    fs = model.sample_rate
    dry, wet = result.audio.dry[part], result.audio.wet[part]
    live = (dry != 0) | (wet != 0)
    track = by_track.measure(model, Take(dry, wet, live, live, fs, Clock()))[0]
    n = np.clip(track.n.astype(int), 0, len(dry) - 1)
    measured, weight = model.control_at(track.position), track.weight / track.weight.max()
    # The recordings alone do not tell a vibrato's mean delay, or the level of a tremolo's peak.
    ours, theirs = (np.average(x, weights=weight) + 1e-12 for x in (control[n], measured))
    measured = measured + (ours - theirs) if model.UNIT else measured * (ours / theirs)

    every = max(1, len(control) // 4_000)
    seconds = (part.start + np.arange(len(control))) / fs
    marks: list[Mark] = [
        Line(seconds[::every], control[::every], "red", "learned", 1.2),
        Dots(seconds[n], measured, "ink", "measured", opacity=0.1 + 0.6 * np.sqrt(weight)),
    ]
    x = Axis(_TIME, seconds[0], seconds[-1])
    return Chart([Panel(x, Axis.around(control_label(model), control, margin=0.15), marks, _TALL)])


def _sweep_over_gain(result: Result, part: slice) -> Chart:
    model, audio, fs, first = result.model, result.audio, result.model.sample_rate, part.start
    centres, hz, (dry, wet) = _powers(fs, audio.dry[part], audio.wet[part])
    gain_db = np.where(dry > 1e-7 * dry.max(), _decibels(wet) - _decibels(dry), np.nan)
    top_db, seconds = np.nan_to_num(np.nanpercentile(gain_db, 97)), (first + centres) / fs
    measured = ColourMap(seconds, hz, gain_db.T, Axis("measured gain (dB)", top_db - 36, top_db))

    control = result.control[first + centres].astype(float)
    marks: list[Mark] = [Line(seconds, control, "cyan", "learned sweep", 2.3)]
    fine_hz = np.geomspace(hz[0], hz[-1], 400)
    size = np.abs(pedal.transfer(model.lead, fine_hz, control[::5], fs))
    inner = size[:, 1:-1]
    frame, band = np.nonzero(
        (inner < size[:, :-2]) & (inner < size[:, 2:]) & (inner < 0.7 * np.median(size))
    )
    if len(frame):
        marks.append(Dots(seconds[::5][frame], fine_hz[1 + band], "white", "its notches", 2.2))
    axes = Axis.around(_TIME, seconds, margin=0), Axis(_FREQUENCY, hz[0], hz[-1], is_log=True)
    return Chart([Panel(*axes, marks, _TALL, colour_map=measured)])


def responses(model: Block, heard_band_hz: tuple[float, float] | None = None) -> Chart:
    model = model.lead or model
    top_hz, model = min(16_000, 0.45 * checked_rate(model, None)), on_host(model)
    hz = np.geomspace(30, top_hz, 600)
    if not model.lead:
        controls = np.linspace(0, 0.5, 5 if model.lfos() else 1)
        is_comb, title, gains = False, "LFO phase (cycles)", model.response(hz, controls)
    else:
        low, high = (model.position_of(np.float64(end)) for end in model.control_range())
        controls = model.control_at(np.linspace(low, high, 5, endpoint=model.HAS_ONE_CONTROL))
        is_comb, title = model.is_comb, control_label(model)
        if is_comb:  # It is even in frequency, and only its first teeth can be told apart.
            hz = np.linspace(10, min(top_hz, 3e3 / max(controls[2], 1e-3)), 900)
        gains = pedal.transfer(model, hz, controls, model.sample_rate)
    gain_db = _decibels(np.abs(gains) ** 2)
    dips = np.flatnonzero(np.diff(np.sign(np.diff(gain_db[len(gain_db) // 2].round(3)))) == 2)
    if len(dips) > 2 * _MOST_NOTCHES:  # As an ensemble has. Beyond the first few they are a blur.
        hz, gain_db = hz[: dips[_MOST_NOTCHES]], gain_db[:, : dips[_MOST_NOTCHES]]

    labels = [f"{x:.0f}" if x > 100 else f"{round(x, 3):.3g}" for x in controls]
    lines = [Line(hz, *own) for own in zip(gain_db, _RAINBOW, labels)]
    x, top = Axis(_FREQUENCY, hz[0], hz[-1], is_log=not is_comb), gain_db.max() + 3
    y = Axis("gain (dB)", max(top - 45, gain_db.min() - 3), top)
    return Chart([Panel(x, y, [*lines, *_unheard(x, heard_band_hz)], _TALL)], legend_title=title)


def error(result: Result) -> Chart:
    return Chart([_error_in_time(result), _error_in_frequency(result)])


def _error_in_time(result: Result) -> Panel:
    audio, fs = result.audio, checked_rate(result.model, None)
    residual = audio.wet - audio.estimate
    starts = np.linspace(0, len(residual), 81).astype(int)[:-1]
    wet, left = (np.add.reduceat(x**2, starts, dtype=float) for x in (audio.wet, residual))
    percent = 100 * np.where(wet > 1e-4 * wet.mean(), left, np.nan) / (wet + 1e-300) + 1e-12
    x, whole = Axis(_TIME, 0, len(residual) / fs), np.full(2, 100 * result.esr + 1e-12)
    marks: list[Mark] = [
        Line((starts + starts[1] / 2) / fs, percent, "red"),
        Line(np.array([x.low, x.high]), whole, "ink", "whole take", is_dotted=True),
        *(Span(start, stop, "orange", "left out") for start, stop in result.left_out),
    ]
    return Panel(x, Axis.around("ESR (%)", percent, whole, is_log=True), marks, _LOW)


def _error_in_frequency(result: Result) -> Panel:
    audio, fs = result.audio, checked_rate(result.model, None)
    _, hz, powers = _powers(fs, audio.wet, audio.wet - audio.estimate)
    wet, residual = (_decibels(power.mean(0) / powers[0].mean(0).max()) for power in powers)
    x = Axis(_FREQUENCY, hz[0], hz[-1], is_log=True)
    lines = Line(hz, wet, "blue", "wet"), Line(hz, residual, "red", "residual")
    marks: list[Mark] = [*lines, *_unheard(x, result.heard_band_hz or NO_BAND)]
    return Panel(x, Axis.around("level (dB)", wet, residual), marks, _LOW)


def losses(result: Result) -> Chart:
    seeds = sorted(result.seeds, key=lambda seed: (seed.outcome != "best", seed.esr))
    named = len(seeds) if len(seeds) <= _MOST_LABELS else _MOST_LABELS - 1
    styles = [(colour, seed.label) for colour, seed in zip(("ink", *COLOURS), seeds[:named])]
    styles += [("gray", f"{len(seeds) - named} others")] * (len(seeds) - named)
    lines = [
        Line(np.arange(len(seed.history)), 100 * seed.history, *style, 1.2 if i else 3)
        for i, (seed, style) in enumerate(zip(seeds[:_MOST_SEEDS], styles))
    ]
    x = Axis.around("step", np.arange(2), *(line.x for line in lines))._replace(least_step=1)
    y = Axis.around("loss (%)", *(line.y for line in lines), is_log=True)
    return Chart([Panel(x, y, lines, _TALL)])


def control_label(model: Pedal) -> str:
    return f"{model.CONTROL} ({model.UNIT})" if model.UNIT else model.CONTROL


def _unheard(x: Axis, heard_band_hz: tuple[float, float] | None) -> list[Span]:
    low, high = np.clip(heard_band_hz or (x.low, x.high), x.low, x.high)
    return [Span(a, b, "gray") for a, b in ((x.low, low), (high, x.high)) if a < b]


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
