"""Turns two recordings, as people make them, into an aligned take. Fit and evaluate share it."""

from typing import Any, NamedTuple

import numpy as np
import soxr

from phaserjax import limits
from phaserjax.arrays import as_audio
from phaserjax.errors import PhaserError, check_integer
from phaserjax.fitting.take import align
from phaserjax.fitting.take.clock import Take

_SILENCE = 1e-9
_USUAL_RATES_HZ = (44_100, 48_000)


class Intake(NamedTuple):
    """An aligned take, with sentences on what was mended and on what cannot be."""

    take: Take
    confidence: float
    corrections: tuple[str, ...]
    warnings: tuple[str, ...]


def prepare(
    dry: Any,
    wet: Any,
    dry_rate: int,
    wet_rate: int | None = None,
    dry_channel: int | None = None,
    wet_channel: int | None = None,
) -> Intake:
    """Checks both sides, brings them to mono at one sample rate with no DC, and aligns them."""
    corrections: list[str] = []
    rates = dry_rate, wet_rate or dry_rate
    sides = [
        _mono(side, name, rate, channel, corrections)
        for side, name, rate, channel in zip(
            (dry, wet), ("dry", "wet"), rates, (dry_channel, wet_channel)
        )
    ]
    if np.array_equal(sides[0], sides[1]):
        raise PhaserError(
            "The dry and wet sides are the same audio. Give the recording from before the pedal "
            "as dry, and the one from after it as wet."
        )
    warnings = [
        f"The {name} side is clipped: {count} samples sit at its peak. The model cannot copy "
        "clipping; record again at a lower level."
        for side, name in zip(sides, ("dry", "wet"))
        if (count := _clipped(side))
    ]
    if abs(len(sides[0]) / rates[0] - len(sides[1]) / rates[1]) > 0.9 / min(rates):
        corrections.append(
            f"The sides differ in length (dry {len(sides[0])} samples, wet {len(sides[1])}); "
            "only their overlap is used."
        )

    # Gaps in a dry side may be part of a test signal, and the pedal rings on into them.
    live = [_live(sides[0], rates[0] // 4), _live(sides[1], rates[1] // 50)]
    sides = _without_dc(sides, live, corrections)
    rate = rates[0]
    if rates[0] != rates[1]:
        rate = next((r for r in rates if r in _USUAL_RATES_HZ), _USUAL_RATES_HZ[0])
        band = min(rate, *rates)
        sides = [_resampled(side, own, band, rate) for side, own in zip(sides, rates)]
        live = [
            mask.take(np.arange(len(side)) * own // rate, mode="clip")
            for side, mask, own in zip(sides, live, rates)
        ]
        corrections.append(
            f"The sides have different sample rates (dry {rates[0]} Hz, wet {rates[1]} Hz); "
            f"both are used at {rate} Hz."
        )
    clock, confidence = align.align(sides[0], sides[1], rate)
    take = Take(sides[0], sides[1], live[0], live[1], rate, clock)
    return Intake(take, confidence, tuple(corrections), tuple(warnings))


def check_usable(take: Take, what: str) -> None:
    """Raises unless the take has enough sound, on both sides at once, to learn from."""
    valid = take.valid()
    if valid.sum() < 0.99 * limits.FIT_SECONDS[0] * take.sample_rate:
        raise PhaserError(
            f"In {what}, only {valid.sum() / take.sample_rate:.3f} s has sound on both sides; "
            f"{limits.FIT_SECONDS[0]} s is the least. Check that both are from the same take, "
            "and that the part chosen is not silent."
        )


def _mono(samples: Any, name: str, rate: int, channel: int | None, notes: list[str]) -> np.ndarray:
    label = f"The {name} side"
    if shape := getattr(samples, "shape", None):  # Before any copy is made.
        limits.check_seconds(label, max(shape) / rate)
    audio = as_audio(samples, label)
    limits.check_seconds(label, max(audio.shape) / rate)
    audio = audio[None] if audio.ndim == 1 else audio.T if len(audio) > audio.shape[1] else audio
    check_integer(f"{label}'s number of channels", len(audio), 1, limits.CHANNELS)
    if channel is None:
        channel = _choose_channel(audio, name, notes)
    side = audio[check_integer(f"{name}_channel", channel, 0, len(audio) - 1)]
    if np.ptp(side) < _SILENCE:
        raise PhaserError(f"{label} is silent. Check the cable, the input and the channel.")
    if np.abs(side).max() > 1e10:
        raise PhaserError(f"{label} peaks at {np.abs(side).max():.3g}. Scale it to about ±1.")
    return np.ascontiguousarray(side)


def _choose_channel(audio: np.ndarray, name: str, notes: list[str]) -> int:
    if len(audio) == 1:
        return 0
    centred = audio - audio.mean(1, keepdims=True)
    products = (centred @ centred.T).astype(float)
    power = np.diag(products)
    best = int(np.argmax(power >= 0.99 * power.max()))
    alike = products[best] ** 2 >= 0.999 * power * power[best]
    # An unused input still has its noise; it is told from a quiet signal by being unrelated.
    unrelated = products[best] ** 2 <= 0.01 * power * power[best]
    silent = (power <= 1e-6 * power[best]) | (unrelated & (power <= 1e-3 * power[best]))
    if not np.all(alike | silent):
        raise PhaserError(
            f"The {name} side has {len(audio)} channels with different audio. Say which to use "
            "with --dry_channel and --wet_channel (in Python, dry_channel and wet_channel); "
            "0 is left and 1 is right."
        )
    others = "silent" if silent.sum() == len(audio) - 1 else "alike"
    notes.append(f"Channel {best} of the {name} side is used; the rest are {others}.")
    return best


def _clipped(side: np.ndarray) -> int:
    """Samples on flat tops. Clipping piles them up at the extreme; a mere peak does not."""
    count = 0
    for signal in (side - side.mean(), side.mean() - side):
        top, shoulder = signal >= 0.999 * signal.max(), signal >= 0.95 * signal.max()
        if np.sum(top[1:] & top[:-1]) >= 8 and top.sum() > 0.3 * shoulder.sum():
            count += int(top.sum())
    return count


def _live(side: np.ndarray, least: int) -> np.ndarray:
    """False over each run of more than `least` equal samples, which is padding or a dropout."""
    edges = np.flatnonzero(np.diff(np.r_[False, side[1:] == side[:-1], False]))
    runs = edges.reshape(-1, 2)
    live = np.ones(len(side), bool)
    for start, stop in runs[runs[:, 1] - runs[:, 0] > least]:
        live[start : stop + 1] = False
    return live


def _without_dc(
    sides: list[np.ndarray], live: list[np.ndarray], notes: list[str]
) -> list[np.ndarray]:
    """Both sides less their means, if either has an offset.

    A phaser's gain at DC does not move, so taking both means out keeps the pair consistent. The
    chirp train has a mean of its own, which unlike an offset is not its median too.
    """
    sound = [side[mask] if mask.any() else side for side, mask in zip(sides, live)]
    means = [float(s.mean(dtype=float)) for s in sound]
    sizes = [abs(mean) / (s.std() + _SILENCE) for mean, s in zip(means, sound)]
    median = np.median(sound[0][:: len(sound[0]) // 2**17 * 2 + 1])
    dry_offset = sizes[0] > 0.01 and abs(median - means[0]) < 0.5 * abs(means[0])
    wet_offset = sizes[1] > max(0.01, 0 if dry_offset else 10 * sizes[0])
    if not (dry_offset or wet_offset):
        return sides
    notes.append(f"A DC offset was removed (dry {means[0]:.2g}, wet {means[1]:.2g}).")
    return [(side - np.float32(mean)) * mask for side, mean, mask in zip(sides, means, live)]


def _resampled(side: np.ndarray, own: int, band: int, rate: int) -> np.ndarray:
    """`side` at `rate`, through the same low-pass filter as the other side."""
    if own == band:
        side, own = soxr.resample(side, own, 2 * own), 2 * own
    return soxr.resample(soxr.resample(side, own, band), band, rate)
