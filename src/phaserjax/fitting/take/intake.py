"""Turns two recordings, as people make them, into an aligned take. Fit and evaluate share it."""

from typing import Any, NamedTuple

import numpy as np
import soxr

from phaserjax import limits
from phaserjax.errors import PhaserError
from phaserjax.fitting.take import align, channels, clock
from phaserjax.fitting.take.channels import SILENCE
from phaserjax.fitting.take.clock import Take

_USUAL_RATES_HZ = (44_100, 48_000)
_DECLARABLE_RATES_HZ = (22_050, 32_000, 44_100, 48_000, 88_200, 96_000)
_RATE_EVIDENCE = 1.8  # Another sample rate must align this much more clearly than the declared one.
_RATE_TEST_SECONDS = 30
# So long a run of equal samples is padding or a dropout. Gaps in a dry side may be part of a test
# signal, and the pedal rings on into them.
_DRY_GAP_SECONDS, _WET_GAP_SECONDS = 1 / 4, 1 / 50
# Clipping piles samples up in the top 0.1%, in runs; a mere peak has far more in the top 5%.
_TOP, _SHOULDER, _LEAST_FLAT_PAIRS, _LEAST_TOP_SHARE = 0.999, 0.95, 8, 0.3
_LEAST_OFFSET = 0.01  # Of the standard deviation.
_DC_BLOCKS, _STEADY_SHARE, _FOLLOWS_LEVEL = 32, 0.75, 0.7
_OFFSET_GAIN = 10  # No pedal makes this much more of the dry side's own mean.
_OFFSET_NOTE = "A DC offset was removed"
_DRY_COPY_ESR = 0.02  # A channel that the dry side explains this well did not pass the pedal.


class Intake(NamedTuple):
    """An aligned take, with sentences on what was repaired and on what cannot be.

    Attributes:
        right: The same with the right channel of a stereo pedal.
        wet_rate: The wet side's true sample rate.
        is_related: Whether the two sides are the same playing.
    """

    take: Take
    confidence: float
    corrections: tuple[str, ...]
    warnings: tuple[str, ...]
    wet_rate: int
    is_related: bool
    right: Take | None = None

    def corrections_of(self, used: Take) -> list[str]:
        """Returns the corrections that still hold for the take as it was used."""
        is_back = used.wet_offset * self.take.wet_offset < 0
        return [c for c in self.corrections if not (is_back and c.startswith(_OFFSET_NOTE))]


def prepare(
    dry: Any,
    wet: Any,
    dry_rate: int,
    wet_rate: int | None = None,
    dry_channel: int | None = None,
    wet_channel: int | None = None,
    *,
    stereo: bool = False,
) -> Intake:
    """Checks both sides, brings them to one sample rate with no DC, and aligns them.

    With `stereo`, a wet side of two channels that are both the effect is taken as such.
    """
    if dry is None:
        raise PhaserError(
            "This needs the dry side. With only the wet one, phaserjax.fit(None, y, cfg) learns a "
            "pedal, phaserjax.lock finds one that you have, and phaserjax.undo takes it out."
        )
    wet_rate = wet_rate or dry_rate
    [x], dry_notes = channels.choose(dry, "dry", dry_rate, dry_channel)
    ys, wet_notes = channels.choose(wet, "wet", wet_rate, wet_channel, stereo=stereo)
    if ys[1:] and any(np.array_equal(x, y) for y in ys):
        raise channels.ambiguous("wet", len(ys))
    left = _prepare_pair(x, ys[0], dry_rate, wet_rate)
    if left.confidence < align.UNRELATED_CONFIDENCE and (
        true_rate := _find_true_rate(left, dry_rate)
    ):
        left = _prepare_pair(x, ys[0], dry_rate, true_rate)
        warning = (
            f"A sample rate is wrongly declared: the sides match only if the wet one is "
            f"{true_rate} Hz, not {wet_rate}, and it was taken so. If the dry side's is the "
            "wrong one, the model is out of tune. Give each side its own rate (in Python, "
            "wet_sample_rate)."
        )
        left = left._replace(warnings=(warning, *left.warnings))
    left = left._replace(corrections=(*dry_notes, *wet_notes, *left.corrections))
    if not ys[1:]:
        return left
    right = _prepare_pair(x, ys[1], dry_rate, left.wet_rate)
    if not all(map(_is_an_effect, (left, right))):
        raise channels.ambiguous("wet", len(ys))
    return left._replace(right=right.take._replace(dry=left.take.dry))


def check_usable(take: Take, what: str) -> None:
    """Raises unless the take has enough sound, on both sides at once, to learn from."""
    valid = take.valid()
    if valid.sum() < 0.99 * limits.FIT_SECONDS[0] * take.sample_rate:
        raise PhaserError(
            f"In {what}, only {valid.sum() / take.sample_rate:.3f} s has sound on both sides; "
            f"{limits.FIT_SECONDS[0]} s is the least. Check that both are from the same take, "
            "and that the part chosen is not silent."
        )


def _prepare_pair(dry: np.ndarray, wet: np.ndarray, dry_rate: int, wet_rate: int) -> Intake:
    sides, rates, corrections = [dry, wet], (dry_rate, wet_rate), []
    if np.array_equal(dry, wet):
        raise PhaserError(
            "The dry and wet sides are the same audio. Give the recording from before the pedal "
            "as dry, and the one from after it as wet."
        )
    warnings = [
        f"The {name} side is clipped: {count} samples sit at its peak. The model cannot copy "
        "clipping; record again at a lower level."
        for side, name in zip(sides, ("dry", "wet"))
        if (count := _count_clipped(side))
    ]
    if abs(len(dry) / dry_rate - len(wet) / wet_rate) > 0.9 / min(rates):
        corrections.append(
            f"The sides differ in length (dry {len(dry)} samples, wet {len(wet)}); "
            "only their overlap is used."
        )
    live = [
        _find_live(dry, int(_DRY_GAP_SECONDS * dry_rate)),
        _find_live(wet, int(_WET_GAP_SECONDS * wet_rate)),
    ]
    sides, wet_offset = _remove_dc(sides, live, corrections)
    rate = dry_rate
    if dry_rate != wet_rate:
        rate = next((r for r in rates if r in _USUAL_RATES_HZ), _USUAL_RATES_HZ[0])
        band = min(rate, *rates)
        sides = [_resample(side, own, band, rate) for side, own in zip(sides, rates)]
        live = [
            mask.take(np.arange(len(side)) * own // rate, mode="clip")
            for side, mask, own in zip(sides, live, rates)
        ]
        corrections.append(
            f"The sides have different sample rates (dry {dry_rate} Hz, wet {wet_rate} Hz); "
            f"both are used at {rate} Hz."
        )
    found, confidence, is_related = align.align(sides[0], sides[1], rate)
    take = Take(sides[0], sides[1], live[0], live[1], rate, found, wet_offset)
    return Intake(take, confidence, tuple(corrections), tuple(warnings), wet_rate, is_related)


def _find_true_rate(declared: Intake, dry_rate: int) -> int | None:
    """The wet side's sample rate, if another one makes the sides align."""
    take, wet_rate = declared.take, declared.wet_rate
    dry, wet = (side[: _RATE_TEST_SECONDS * take.sample_rate] for side in (take.dry, take.wet))
    # Either side's may be the wrong one, but only their ratio can be heard.
    rates = {*_DECLARABLE_RATES_HZ, *(round(wet_rate * dry_rate / r) for r in _USUAL_RATES_HZ)}
    confidences = {
        rate: align.confidence_of(dry, soxr.resample(wet, rate, wet_rate, "LQ"), take.sample_rate)
        for rate in sorted(rates - {wet_rate})
    }
    best = max(confidences, key=lambda rate: confidences[rate])
    needed = max(align.UNRELATED_CONFIDENCE, _RATE_EVIDENCE * declared.confidence)
    return best if confidences[best] > needed else None


def _is_an_effect(prepared: Intake) -> bool:
    """Whether the wet side is the same playing as the dry one, and more than a copy of it."""
    take = prepared.take
    dry, wet = take.dry * take.valid(), take.aligned() * take.valid()
    basis = np.array([dry, clock.derivative(dry)], float)
    left = wet - np.linalg.lstsq(basis @ basis.T, basis @ wet)[0] @ basis
    is_copy = left @ left < _DRY_COPY_ESR * np.sum(wet**2, dtype=float)
    return prepared.is_related and not is_copy


def _count_clipped(side: np.ndarray) -> int:
    """Samples on flat tops."""
    count = 0
    for signal in (side - side.mean(), side.mean() - side):
        top, shoulder = signal >= _TOP * signal.max(), signal >= _SHOULDER * signal.max()
        if (
            np.sum(top[1:] & top[:-1]) >= _LEAST_FLAT_PAIRS
            and top.sum() > _LEAST_TOP_SHARE * shoulder.sum()
        ):
            count += int(top.sum())
    return count


def _find_live(side: np.ndarray, least: int) -> np.ndarray:
    """False over each run of more than `least` equal samples."""
    edges = np.flatnonzero(np.diff(np.r_[False, side[1:] == side[:-1], False]))
    runs = edges.reshape(-1, 2)
    live = np.ones(len(side), bool)
    for start, stop in runs[runs[:, 1] - runs[:, 0] > least]:
        live[start : stop + 1] = False
    return live


def _remove_dc(
    sides: list[np.ndarray], live: list[np.ndarray], notes: list[str]
) -> tuple[list[np.ndarray], float]:
    """Both sides less their means, if either has an offset; and that, if the wet alone has it.

    A pedal's gain at DC does not move, so taking both means out keeps the pair consistent. The
    chirp train has a mean of its own, which unlike an offset is not its median too.
    """
    sound = [side[mask] if mask.any() else side for side, mask in zip(sides, live)]
    means = [float(s.mean(dtype=float)) for s in sound]
    sizes = [abs(mean) / (s.std() + SILENCE) for mean, s in zip(means, sound)]
    median = np.median(sound[0][:: len(sound[0]) // 2**17 * 2 + 1])
    dry_offset = sizes[0] > _LEAST_OFFSET and abs(median - means[0]) < 0.5 * abs(means[0])
    wet_offset = sizes[1] > max(_LEAST_OFFSET, 0 if dry_offset else _OFFSET_GAIN * sizes[0])
    wet_offset = wet_offset and (dry_offset or _is_steady(sound[1], means[1]))
    if not (dry_offset or wet_offset):
        return sides, 0.0
    notes.append(f"{_OFFSET_NOTE} (dry {means[0]:.2g}, wet {means[1]:.2g}).")
    centred = [(side - np.float32(mean)) * mask for side, mean, mask in zip(sides, means, live)]
    return centred, 0.0 if dry_offset else means[1]


def _is_steady(side: np.ndarray, mean: float) -> bool:
    """Whether the mean holds at any level of playing. What a drive rectifies does not."""
    blocks = side[: len(side) // _DC_BLOCKS * _DC_BLOCKS].reshape(_DC_BLOCKS, -1)
    quieter = np.argsort(blocks.std(1))[: _DC_BLOCKS // 2]
    levels, means = (x - x.mean() for x in (blocks.std(1), blocks.mean(1) / mean))
    if levels @ means > _FOLLOWS_LEVEL * np.linalg.norm(levels) * np.linalg.norm(means):
        return False
    return bool(np.median(blocks[quieter].mean(1)) / mean > _STEADY_SHARE)


def _resample(side: np.ndarray, own: int, band: int, rate: int) -> np.ndarray:
    """`side` at `rate`, through the same low-pass filter as the other side."""
    if own == band:
        side, own = soxr.resample(side, own, 2 * own), 2 * own
    return soxr.resample(soxr.resample(side, own, band), band, rate)
