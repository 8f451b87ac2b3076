"""Writes a model as a Faust program: the samples engine, line for line.

The template here is the network and the modulation. It includes the core's own `core.dsp.jinja`,
which gives the program a slider for each knob. A core with none is printed as its graph.
"""

import dataclasses
import functools
import inspect
import textwrap
import warnings
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.engines import patch
from phaserjax.errors import PhaserWarning, check_integer
from phaserjax.files.export import faust_graph, faust_pots
from phaserjax.model import kernel, oversampling, parameters, stability
from phaserjax.model.controls import field_laws
from phaserjax.model.graph.block import Block
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal, check_model, loop_peak
from phaserjax.model.sections import MOST_WARPED

_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s", "db": "dB"}
_CIRCULAR = ("phase", "second_phase", "tremolo_phase")  # Knobs on which 1 is 0 again.
_IN_EXPRESSIONS = {"stereo_phase": "side * stereo", "rate_hz": "synced_rate"}
_FIXED_BESIDE_POTS = ("depth", "centre_hz", "centre_ms", "resonance")
_SLIDER_STEP = 0.001
_PROBE = 1 / 64  # How far a knob is turned to see what it moves: well under half a cycle.
# A cabinet's taps are added up in blocks, of which a host runs only as many as its rate needs. The
# most is enough for any cabinet that a fit gives, at the highest rate.
_BLOCK_TAPS, _MOST_BLOCKS = 128, 72


class _Slider(NamedTuple):
    name: str
    label: str
    values: list[float]  # Its start, its two ends and its step.
    glides: bool


class _Lfo(NamedTuple):
    """One of the `Modulation`'s. Its rate, phase and depth are expressions in the sliders."""

    name: str
    route: int
    centre: float  # What it adds to the position at a depth of 0.
    table: np.ndarray  # What it adds to that at a depth of 1.
    rate: str
    phase: str
    depth: str


def to_faust(model: Pedal | Block, channels: int = 2) -> str:
    """The source of a Faust effect, right at any rate up to 384 kHz. A pedal's knobs are its
    sliders. A graph or a board has one for each LFO's rate and one for the level.

    Args:
        model: A pedal, a board or a graph.
        channels: How many inputs and outputs it has.

    Returns:
        The text of a .dsp file.

    Examples:
        >>> "process" in phaserjax.to_faust(phaserjax.load("small-stone"))
        True
    """
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    if isinstance(model, Pedal) and field_laws.are_used(model.pots):
        message = "Faust gets this capture at its present setting. The plug-in has its pots."
        warnings.warn(message, PhaserWarning, stacklevel=2)
        model = dataclasses.replace(model, pots=None)
    if isinstance(model, Pedal) and (model.board or not _template("core", model.CORE).is_file()):
        model = model.graph()
    if isinstance(model, Block):
        return _filled("graph", None, channels=channels, **faust_graph.values(model))
    check_model(model)
    model = stability.playable(model)
    sections = {name: getattr(model, name) for name in FILTERS}
    sections["loop"] = model.loop.scaled(1 / loop_peak(model))
    lfos, curve = _lfos(model), model.modulation().curve
    tables = {lfo.name: lfo.table for lfo in lfos if len(lfo.table) > 1}
    tables |= {} if curve is None else {"curve": curve}

    governed = [k for k in model.knobs if model.pots and k not in faust_pots.FREE_KNOBS]
    return _filled(
        "pedal",
        model.CORE,
        model=model,
        core=inspect.getmodule(type(model)),
        rail=kernel.RAIL,
        is_oversampled=model.is_oversampled,
        oversampling=oversampling,
        channels=channels,
        sliders=[_slider(model, knob) for knob in model.knobs if knob not in governed],
        rank=functools.partial(_rank, model),
        cabinet_blocks=_cabinet_blocks(model),
        fixed_knobs={_name(k): model.knob(k) for k in governed if k in _FIXED_BESIDE_POTS},
        laws=model.pots and faust_pots.laws_of(model, _numbers),
        knee=parameters.KNEE,
        most_warped=MOST_WARPED,
        sections=sections,
        tables=tables,
        lfos=lfos,
        controls=range(1 + max(lfo.route for lfo in lfos)),
        manual_ends=[model.position_of(np.array(end)) for end in model.control_range()],
    )


def _template(name: str, folder: str | None) -> Any:
    package = f"phaserjax.cores.{folder}" if name == "core" else __package__
    return resources.files(package) / f"{name}.dsp.jinja"


def _filled(template: str, /, folder: str | None, **values: Any) -> str:
    """One of this package's templates. "core" is the one in that `folder` of the cores."""
    import jinja2

    def source(name: str) -> str:
        return _template(name, folder).read_text("utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(source),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["numbers"] = _numbers
    environment.filters["wrapped"] = lambda x: "\n    ".join(
        textwrap.wrap(_numbers(x.round(7)), 92)
    )
    shared = {"limits": limits, "glide_seconds": patch.GLIDE_SECONDS}
    return environment.get_template(template).render(**shared, **values)


def _lfos(model: Pedal) -> list[_Lfo]:
    """The model's modulation, with each slider where the knob of its name acts.

    That is found by turning the knob, so this knows nothing of which LFOs a core has.
    """
    moving, still = model.modulation(), model.with_knobs(depth=0).modulation()

    def expressions(field: str, knobs: list[str]) -> list[str]:
        """A field of each LFO, which is linear in those knobs."""
        zeros = {knob: 0.0 for knob in knobs if knob in model.knobs}

        def values(**turned: float) -> np.ndarray:
            side = model.with_knobs(**zeros | turned).for_channel("stereo_phase" in turned)
            return np.array(getattr(side.modulation(), field), float)

        terms = [[_numbers(value)] if value else [] for value in values()]
        for knob in zeros:
            name = _IN_EXPRESSIONS.get(knob, _name(knob))
            change = values(**{knob: _PROBE}) - values()
            slopes = ((change + 0.5) % 1 - 0.5 if field == "phases" else change) / _PROBE
            for own, slope in zip(terms, slopes.round(9)):
                own += [name if slope == 1 else f"{_numbers(slope)} * {name}"] if slope else []
        return [" + ".join(own) or "0.0" for own in terms]

    rates = expressions("rates_hz", ["rate_hz", "second_rate_hz"])
    phases = expressions("phases", [*_CIRCULAR, "stereo_phase"])
    without_second = model.with_knobs(second_depth=0) if "second_depth" in model.knobs else model
    lfos = []
    for i, (table, kept) in enumerate(zip(moving.tables, without_second.modulation().tables)):
        depth = "depth" if np.array_equal(table, kept) else "depth * second_depth"
        centre = float(np.mean(still.tables[i]))
        timing = rates[moving.reader(i)], phases[moving.reader(i)]
        lfo = f"lfo{i + 1}", moving.routes[i], centre, table - centre, *timing, depth
        lfos.append(_Lfo(*lfo))
    return lfos


def _rank(model: Pedal, number: int) -> str:
    """What comes first in the label of a control, given its place among all of them.

    Faust sorts labels as text, and LV2 names each port by its place, so these are part of the API.
    A pedal's own knobs have plain numbers, as all of a captured pedal's controls do. The rest start
    with a letter, which sorts after any number.
    """
    own = len(model.knobs) - len(model.chain.knobs if model.chain else ()) - 1  # Less the level.
    return str(number) if model.pots or number < own else f"x{number:02}"


def _cabinet_blocks(model: Pedal) -> list[range]:
    if not (model.chain and model.chain.cabinet):
        return []
    seconds = len(model.chain.cabinet.taps) / model.sample_rate
    count = int(np.ceil(seconds * limits.SAMPLE_RATE_HZ[1] / _BLOCK_TAPS))
    if count > _MOST_BLOCKS:
        warnings.warn(
            f"This cabinet lasts {1e3 * seconds:.0f} ms, and the export holds all of it only at "
            f"rates of up to {_MOST_BLOCKS * _BLOCK_TAPS / seconds:.0f} Hz. Above that its end is "
            "cut off. Shorten its taps, or switch it off and use a convolver.",
            PhaserWarning,
            stacklevel=3,
        )
    return [range(i * _BLOCK_TAPS, (i + 1) * _BLOCK_TAPS) for i in range(min(count, _MOST_BLOCKS))]


def _name(knob: str) -> str:
    """A knob's slider, which has its unit apart."""
    name, _, suffix = knob.rpartition("_")
    return name if suffix in _UNITS or knob == "stereo_phase" else knob


def _slider(model: Pedal, knob: str) -> _Slider:
    name, suffix = _name(knob), knob.rpartition("_")[2]
    label = f"{name} [unit:{_UNITS[suffix]}]" if suffix in _UNITS else name
    value, (low, high) = model.knob(knob), model.knob_range(knob)
    # A new rate goes on from the present phase, so it has no jump to glide over. A phase glides
    # in the template, together with the jump of a restart.
    glides = "rate" not in name and knob not in _CIRCULAR
    if knob in _CIRCULAR:
        value, low, high = value % 1, 0.0, 1.0
    label += " [scale:log]" if name == "centre" else ""
    step = 100 * _SLIDER_STEP if knob in ("centre_hz", "level_db") else _SLIDER_STEP
    return _Slider(name, label, [value, min(low, value), max(high, value), step], glides)


def _numbers(values: Any) -> str:
    """As floating-point literals, for Faust would take 1 as an integer."""
    return ", ".join(repr(float(f"{x:.9g}")) for x in np.atleast_1d(values))
