"""Checks what a player sets: knobs, a control signal, and a tempo.

A value that can be read is refused if it is out of range. A traced one cannot be read, and is
clipped to its range.
"""

import re
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, as_numpy, held_within, is_traced
from phaserjax.errors import PhaserError, check_number
from phaserjax.model.controls.pots import Dial

_NOTE = re.compile(r"([1-9]\d{0,2})(?:/([1-9]\d{0,2}))?([.dt]?)")
_NOTE_FACTORS = {"": 1.0, ".": 1.5, "d": 1.5, "t": 2 / 3}
_BEATS_IN_A_WHOLE_NOTE = 4


def is_single(value: Any) -> bool:
    """Whether it is one value, and not an array of them."""
    return not isinstance(value, list | tuple) and not getattr(value, "shape", ())


def checked_value(name: str, value: Any, ends: tuple[float, float], dial: Dial | None) -> Array:
    """One setting of a knob, or of the `dial` that it stands for."""
    if not is_single(value):
        raise PhaserError(
            f"with_knobs takes one number for {name}. For a curve over time, call "
            f"render(model, x, {name}=curve). For one value for each example, use vmap or a Layer."
        )
    if is_traced(value):
        return held_within(value, *ends)
    return dial.within_range(value) if dial else check_number(name, value, *ends)


def checked_array(name: str, values: Any, ends: tuple[float, float], meaning: str = "") -> Array:
    """Any number of settings. `meaning` tells the user what they are, if the name does not."""
    low, high = ends
    if is_traced(values):
        return held_within(values, low, high)
    array = as_numpy(values)
    if array.dtype.kind not in "iuf":
        raise PhaserError(f"{name} is not an array of numbers. Pass one for each sample.")
    array = array if array.dtype in (np.float32, float) else array.astype(float)
    if array.size and not low <= array.min() <= array.max() <= high:
        raise PhaserError(
            f"{name} has values from {array.min():.4g} to {array.max():.4g}. "
            f"{meaning}Keep it from {low:g} to {high:g}."
        )
    return array


def check_length(name: str, values: Array, length: int) -> None:
    if np.shape(values) not in ((), (length,)):
        raise PhaserError(
            f"{name} has shape {np.shape(values)}. Pass one value for each sample, ({length},)."
        )


def tempo_rate_hz(bpm: Any, note: str) -> Array:
    """The rate at which one cycle lasts one note, where a beat is a quarter note.

    >>> tempo_rate_hz(120, "1/8t")
    6.0
    """
    parts = _NOTE.fullmatch(note.strip().lower()) if isinstance(note, str) else None
    if not parts:
        raise PhaserError(
            f"note is {note!r:.60}. Write a fraction of a whole note, such as 1/4 or 2/1, with d "
            "after it for a dotted note or t for a triplet."
        )
    beats = _BEATS_IN_A_WHOLE_NOTE * int(parts[1]) / int(parts[2] or 1) * _NOTE_FACTORS[parts[3]]
    if is_traced(bpm):
        return held_within(bpm, *limits.TEMPO_BPM) / 60 / beats
    rate_hz = check_number("bpm", bpm, *limits.TEMPO_BPM) / 60 / beats
    if rate_hz > limits.KNOBS["rate_hz"][1]:
        raise PhaserError(
            f"A {note} note at {bpm:g} bpm is a rate of {rate_hz:.3g} Hz, and the limit is "
            f"{limits.KNOBS['rate_hz'][1]:g} Hz. Choose a longer note."
        )
    return rate_hz
