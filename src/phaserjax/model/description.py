"""A pedal's parameters as people read them.

It takes any pedal or board, and is below those classes so that they can print themselves.
"""

from typing import Any

import numpy as np

from phaserjax.arrays import on_host
from phaserjax.model import filters
from phaserjax.model.graph import node, panel
from phaserjax.model.network import FILTERS


def text(model: Any, rows: dict[str, str]) -> str:
    """What it is, and then the rows of its description."""
    title = ", then ".join(kinds(model)).capitalize()
    title += "" if model.finished else " (unfinished fit)"
    return "\n".join([title, *(f"  {name:<11} {value}" for name, value in rows.items())])


def kinds(model: Any) -> list[str]:
    """What a musician would call each of its parts."""
    return [part.kind for part in model.parts().values()]


def describe(model: Any, band_hz: tuple[float, float] | None = None) -> dict[str, str]:
    """The parameters as people read them. Given a band, the filters are their gains in it."""
    model = on_host(model)
    rows = _describe_pedal(model.lead, band_hz)
    if model.lead is not model:
        rows = (model.pots.describe() if model.pots else {}) | rows | _describe_rest(model, band_hz)
    return rows | {"fitted by": f"the {model.lead.recipe} recipe at {model.lead.sample_rate} Hz"}


def _describe_pedal(model: Any, band_hz: tuple[float, float] | None) -> dict[str, str]:
    rows = model.pots.describe() if model.pots else {}
    if model.has_lfo:
        rows["rate"] = f"{model.rate_hz:.4f} Hz"
        rows["phase"] = f"{round(model.phase, 4) % 1:.4f} cycles"
    rows |= model.describe_core()
    if second := model.second_lfo:
        width = np.ptp(second.offsets) / (np.ptp(model.position_of(model.sweep)) + 1e-12)
        rows["second LFO"] = f"{second.rate_hz:.4f} Hz, {width:.2g} times as wide as the first"
    for pull, who in (
        (model.pull, "second LFO moves the first"),
        (model.second_pull, "first LFO moves the second"),
    ):
        if pull:
            rows["pull"] = f"the {who} by up to {np.abs(pull.tables()[0]).max():.2g} cycles"
    if drift := model.drift:
        recorded = f"{drift.cycles:.2g} cycles at about {drift.rate_hz:.2g} Hz"
        rows["drift"] = f"{drift.amount:g} times the take's, which was {recorded}"
    if envelope := model.envelope:
        way = "up" if envelope.curve[-1] > envelope.curve[0] else "down"
        rows["envelope"] = (
            f"attack {1e3 * envelope.attack_seconds:.3g} ms, release "
            f"{1e3 * envelope.release_seconds:.3g} ms; louder playing sweeps {way}"
        )
    rows["mix"] = f"{model.mix:.3f}"
    if model.HAS_FEEDBACK:
        delay = f"{model.loop_delay_samples:.3g}"
        unit = "sample" if delay == "1" else "samples"
        rows["feedback"] = f"{model.feedback:+.3f}, delayed {delay} {unit}"
    decibels = 20 * np.log10(max(abs(model.gain), 1e-12))
    rows["gain"] = f"{decibels:+z.2f} dB" + (", inverted" if model.gain < 0 else "")
    shown = {
        name: [getattr(model, name)] for name in FILTERS if model.HAS_FEEDBACK or name != "loop"
    }
    if band_hz:  # Those two nearly commute with the core, so only their product is known.
        shown = {"tone": shown.pop("pre") + shown.pop("post"), **shown}
    for name, own in shown.items():
        gains = band_hz and filters.describe_gains(own, band_hz, model.sample_rate)
        rows["whole tone" if name == "tone" else f"{name} filter"] = gains or filters.describe(
            own[0]
        )
    rows |= model.chain.describe(model.sample_rate) if model.chain else {}
    if model.is_stereo:
        inverted = ", wet path inverted" if model.stereo_inverted else ""
        rows["stereo"] = f"{model.stereo_phase:+.3f} cycles{inverted}"
    return rows


def _describe_rest(board: Any, band_hz: tuple[float, float] | None) -> dict[str, str]:
    """All of a board but its first pedal."""
    rows, parts = dict[str, str](), panel.parts_of(board)
    for name, (part, _, _) in list(parts.items())[1:]:
        if part.lead:
            rows |= {f"{name} {k}": v for k, v in _describe_pedal(part, band_hz).items()}
        else:
            is_plain = hasattr(part, "describe") and not node.parts_of(part)
            rows[name] = part.describe() if is_plain else repr(part).replace("\n", "\n" + " " * 14)
    amounts = {name: board.knob(name) for name, part in parts.items() if part.board is not None}
    faded = [f"{x:.2g} of the {name}" for name, x in amounts.items() if x != 1]
    decibels = 20 * np.log10(max(abs(board.gain), 1e-12))
    rows["board gain"] = f"{decibels:+z.2f} dB" + (", inverted" if board.gain < 0 else "")
    return rows | ({"switched on": ", ".join(faded)} if faded else {})


def describe_octaves(model: Any) -> str:
    """The sweep of a control that is a frequency."""
    low, high = model.control_range()
    return (
        f"{low:.0f} to {high:.0f} Hz "
        f"(centre {np.sqrt(low * high):.0f} Hz, {np.log2(high / low):.2f} octaves)"
    )
