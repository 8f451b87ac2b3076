"""Picks the channel of a side to fit, or the two of a stereo pedal."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio
from phaserjax.errors import PhaserError, check_integer

SILENCE = 1e-9
_LOUDEST = 1e10  # Squares of more would overflow float32.
_MOST_CLIPS = 1_000  # A longer list is one of samples.
_AS_LOUD = 0.99  # Of the power: of channels that tie, the first is taken.
_ALIKE = 0.999  # Of the squared correlation.
# An unused input still has its noise. It is told from a quiet signal by being unrelated.
_SILENT_POWER, _QUIET_POWER, _UNRELATED = 1e-6, 1e-3, 0.01


class Chosen(NamedTuple):
    """One channel, or a left and a right that differ, and a sentence if a choice was made."""

    channels: list[np.ndarray]
    notes: list[str]


def choose(
    samples: Any, name: str, rate: int, channel: int | None, *, stereo: bool = False
) -> Chosen:
    """`name` is "dry" or "wet". Without `stereo`, channels that differ are an error."""
    label = f"The {name} side"
    if shape := getattr(samples, "shape", None):  # Before any copy is made.
        limits.check_seconds(label, max(shape) / rate)
    is_list = isinstance(samples, list | tuple) and samples and hasattr(samples[0], "__len__")
    if is_list and len(samples) <= _MOST_CLIPS and len({np.shape(own)[:1] for own in samples}) > 1:
        raise PhaserError(
            f"{label} is a list of clips of different lengths. For several clips of one setting, "
            "call phaserjax.fit_clips([(x, y), …], cfg)."
        )
    audio = as_audio(samples, label)
    limits.check_seconds(label, max(audio.shape) / rate)
    audio = audio[None] if audio.ndim == 1 else audio.T if len(audio) > audio.shape[1] else audio
    check_integer(f"{label}'s number of channels", len(audio), 1, limits.CHANNELS)
    if channel is None:
        numbers, notes = _find_live(audio, name, stereo)
    else:
        numbers, notes = [check_integer(f"{name}_channel", channel, 0, len(audio) - 1)], []
    for side in audio[numbers]:
        if np.ptp(side) < SILENCE:
            raise PhaserError(f"{label} is silent. Check the cable, the input and the channel.")
        if np.abs(side).max() > _LOUDEST:
            raise PhaserError(f"{label} peaks at {np.abs(side).max():.3g}. Scale it to about ±1.")
    return Chosen([np.ascontiguousarray(audio[number]) for number in numbers], notes)


def ambiguous(name: str, count: int) -> PhaserError:
    return PhaserError(
        f"The {name} side has {count} channels with different audio. Say which to use "
        "with --dry_channel and --wet_channel (in Python, dry_channel and wet_channel); "
        "0 is left and 1 is right."
    )


def _find_live(audio: np.ndarray, name: str, stereo: bool) -> tuple[list[int], list[str]]:
    if len(audio) == 1:
        return [0], []
    centred = audio - audio.mean(1, keepdims=True)
    products = (centred @ centred.T).astype(float)
    power = np.diag(products)
    best = int(np.argmax(power >= _AS_LOUD * power.max()))
    is_alike = products[best] ** 2 >= _ALIKE * power * power[best]
    is_unrelated = products[best] ** 2 <= _UNRELATED * power * power[best]
    is_silent = power <= np.where(is_unrelated, _QUIET_POWER, _SILENT_POWER) * power[best]
    if np.all(is_alike | is_silent):
        others = "silent" if is_silent.sum() == len(audio) - 1 else "alike"
        return [best], [f"Channel {best} of the {name} side is used; the rest are {others}."]
    if not stereo or len(audio) != 2:
        raise ambiguous(name, len(audio))
    return [0, 1], ["The wet side's two channels differ, and are taken as a stereo pedal's."]
