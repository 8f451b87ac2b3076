"""A pedal's parameters as people read them.

It takes any `Pedal`, and is below that class so that the class can print itself.
"""

from typing import Any

import numpy as np

from phaserjax.arrays import on_host
from phaserjax.model import filters
from phaserjax.model.controls.board import Board
from phaserjax.model.graph.space_blocks import Echo, Room
from phaserjax.model.network import FILTERS


def text(model: Any, rows: dict[str, str]) -> str:
    """What it is, and then the rows of its description."""
    title = ", then ".join(kinds(model)).capitalize()
    title += "" if model.finished else " (unfinished fit)"
    return "\n".join([title, *(f"  {name:<11} {value}" for name, value in rows.items())])


def kinds(model: Any) -> list[str]:
    """What a musician would call each of its parts."""
    return [getattr(part, "effect", name) for name, part in model.parts().items()]


def describe(model: Any, band_hz: tuple[float, float] | None = None) -> dict[str, str]:
    """The parameters as people read them. Given a band, the filters are their gains in it."""
    model = on_host(model)
    rows = model.pots.describe() if model.pots else {}
    if model.has_lfo:
        rows["rate"] = f"{model.rate_hz:.4f} Hz"
        rows["phase"] = f"{round(model.phase, 4) % 1:.4f} cycles"
    rows |= model.describe_core()
    if second := model.second_lfo:
        width = np.ptp(second.offsets) / (np.ptp(model.position_of(model.sweep)) + 1e-12)
        rows["second LFO"] = f"{second.rate_hz:.4f} Hz, {width:.2g} times as wide as the first"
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
    if next(iter(model.parts().values())).is_stereo:
        inverted = ", wet path inverted" if model.stereo_inverted else ""
        rows["stereo"] = f"{model.stereo_phase:+.3f} cycles{inverted}"
    rows |= _describe_board(model.board, band_hz) if model.board else {}
    rows["fitted by"] = f"the {model.recipe} recipe at {model.sample_rate} Hz"
    return rows


def _describe_board(board: Board, band_hz: tuple[float, float] | None) -> dict[str, str]:
    rows = {}
    for name, part in zip(board.names[1:], board.parts):
        if isinstance(part, Echo | Room):
            rows[name] = part.describe()
        else:
            rows |= {
                f"{name} {k}": v for k, v in describe(part, band_hz).items() if k != "fitted by"
            }
    faded = [f"{x:.2g} of the {name}" for name, x in zip(board.names, board.amounts) if x != 1]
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
