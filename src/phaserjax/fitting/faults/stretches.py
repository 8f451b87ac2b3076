"""Finds stretches of a take in which the wet side is not the pedal as it is elsewhere."""

from typing import NamedTuple

import numpy as np

from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Take

_BLOCK_SECONDS = 0.02
_FAINT_BLOCK = 0.01  # Of the mean power. It floors each block's error, so that noise is no fault.
_MOST_LEFT_OUT = 0.55  # Of the playing. With more, the rest is no longer the rule.
_MARGIN_BLOCKS = 2

# A block is at fault if its error is over both of these, the second in multiples of the usual one.
# The stretch then spreads over its neighbours while they are over the lower pair.
_FAULTY_ESR, _FAULTY_FACTOR = 0.05, 12.0
_SUSPECT_ESR, _SUSPECT_FACTOR = 0.002, 4.0

_BYPASS_ESR = 0.015  # What the dry side alone may leave of a stretch; MP3 adds about a third of it.
_BYPASS_FACTOR = 0.1  # And that against the model's error.
_LEAST_BYPASS_SECONDS = 0.15
_LEAST_LEVEL_BLOCKS = 4  # Fewer may be the edge of a tremolo, which the model has a little wrong.
_LEVEL_SHARE = 0.25  # A change of level leaves no more of the error, once each block has its own.
# A fade, a gate or a turned knob errs one way. A tremolo that is out of step errs both.
_MOST_CONTRARY = 0.15

# With no such sign of its cause, a stretch counts only if the model is good elsewhere and far off
# there, and if that is rare. Else the model is at fault.
_GOOD_ESR, _FAR_OFF_ESR, _MOST_UNEXPLAINED = 0.004, 0.15, 3
_LEAST_OF_ERROR = 0.15  # And it must hold this much of all the error, unlike a rustle in a rest.
_MOST_NAMED = 3

_SENTENCES = {
    "bypass": "The pedal is bypassed {}",
    "quieter": "The wet side is faded, gated or turned down {}",
    "louder": "The wet side is louder {}",
    "other": "The wet side departs from the model {}, as if a knob moved or a noise came in",
}


class Stretch(NamedTuple):
    """Dry samples from `start` to `stop`. `kind` is "bypass", "quieter", "louder" or "other"."""

    start: int
    stop: int
    kind: str


def find(take: Take, estimate: np.ndarray, *, unexplained: bool) -> tuple[Stretch, ...]:
    """`estimate` is a model's output for the start of the dry side.

    Bypass needs no good model. With `unexplained`, stretches of no known cause are found too.
    """
    size = round(_BLOCK_SECONDS * take.sample_rate)
    part = take.part(0, len(estimate) // size * size)
    recorded = part._replace(wet_live=np.ones(len(part.wet), bool)).valid()
    dry, wet, model = (
        (x[: len(recorded)] * recorded).reshape(-1, size).astype(float)
        for x in (part.dry, part.aligned(), estimate)
    )
    power, wet_power, cross = (
        np.sum(a * b, 1) for a, b in ((model, model), (wet, wet), (wet, model))
    )
    faint = _FAINT_BLOCK * power.mean() + 1e-300
    weight, level = power / (power + faint) + 1e-12, cross / (power + 1e-3 * faint)
    gain = _median(level, weight) or 1.0
    missed = wet_power - 2 * gain * cross + gain**2 * power
    error = missed / (gain**2 * (power + faint) + 1e-300)
    usual = _median(error, weight)

    found = _find_bypasses(dry, wet, missed, take.sample_rate)
    is_faulty = error > max(_FAULTY_ESR, _FAULTY_FACTOR * usual)
    is_suspect = error > max(_SUSPECT_ESR, _SUSPECT_FACTOR * usual)
    for start, stop, _ in found:
        is_faulty[max(start - _MARGIN_BLOCKS, 0) : stop + _MARGIN_BLOCKS] = is_suspect[
            start:stop
        ] = False
    levels, others, over, under = [], [], 0.0, 0.0
    for start, stop in _runs(is_suspect, gap=_MARGIN_BLOCKS):
        run = slice(start, stop)
        if not is_faulty[run].any():
            continue
        left = np.sum(wet_power[run] - np.maximum(level[run] / gain, 0) * gain * cross[run])
        matters = missed[run].sum() > _LEAST_OF_ERROR * missed.sum()
        is_quieter = wet_power[run].sum() < gain**2 * power[run].sum()
        if left < _LEVEL_SHARE * missed[run].sum() and stop - start >= _LEAST_LEVEL_BLOCKS:
            over += missed[run] @ (level[run] / gain > 1)
            under += missed[run] @ (level[run] / gain <= 1)
            levels.append(Stretch(start, stop, "quieter" if is_quieter else "louder"))
        elif np.average(error[run], weights=weight[run]) > _FAR_OFF_ESR and matters:
            others.append(Stretch(start, stop, "other"))
    if min(over, under) < _MOST_CONTRARY * (over + under):
        found += levels
    if unexplained and usual < _GOOD_ESR and len(others) <= _MOST_UNEXPLAINED:
        found += others
    if sum(weight[start:stop].sum() for start, stop, _ in found) > _MOST_LEFT_OUT * weight.sum():
        return ()
    joined: list[Stretch] = []
    for a, b, kind in sorted(found):
        a, b = max(a - _MARGIN_BLOCKS, 0) * size, min((b + _MARGIN_BLOCKS) * size, len(estimate))
        if joined and joined[-1].kind == kind and a <= joined[-1].stop:
            a = joined.pop().start
        joined.append(Stretch(a, b, kind))
    return tuple(joined)


def leave_out(take: Take, stretches: tuple[Stretch, ...]) -> Take:
    live = take.wet_live.copy()
    for stretch in stretches:
        first, last = (max(round(n + take.clock.lag(n)), 0) for n in stretch[:2])
        live[first:last] = False
    return take._replace(wet_live=live)


def describe(
    stretches: tuple[Stretch, ...], sample_rate: int, start_seconds: float
) -> dict[str, str]:
    """A sentence for each kind."""
    notes = {}
    for kind, sentence in _SENTENCES.items():
        spans = [start_seconds + np.array(s[:2]) / sample_rate for s in stretches if s.kind == kind]
        when = " and ".join(f"from {a:.1f} to {b:.1f} s" for a, b in spans[:_MOST_NAMED])
        if spans[_MOST_NAMED:]:
            when += f", and in {len(spans) - _MOST_NAMED} more places"
        if spans:
            notes[kind] = f"{sentence.format(when)}; that was left out."
    return notes


def _find_bypasses(
    dry: np.ndarray, wet: np.ndarray, missed: np.ndarray, sample_rate: int
) -> list[Stretch]:
    """Runs of blocks in which the wet side is the dry one, at one gain and one sliver of lag."""
    basis = np.stack([dry, clock.derivative(dry.ravel()).reshape(dry.shape)], axis=1)
    normal, moments = basis @ basis.mT, basis @ wet[..., None]
    power, ridge = np.sum(wet**2, axis=1), np.eye(2) * (1e-9 * normal.mean() + 1e-300)

    def left_by(normal: np.ndarray, moments: np.ndarray, power: np.ndarray) -> np.ndarray:
        return power - (moments.mT @ np.linalg.solve(normal + ridge, moments))[..., 0, 0]

    is_faint = normal[:, 0, 0] < _FAINT_BLOCK * normal[:, 0, 0].mean()
    is_dry = ~is_faint & (left_by(normal, moments, power) < _BYPASS_ESR / 3 * power)
    found, least = [], _LEAST_BYPASS_SECONDS * sample_rate / dry.shape[1]
    for start, stop in _runs(is_dry | is_faint, gap=1):
        run = slice(start, stop)
        left = left_by(normal[run].sum(0), moments[run].sum(0), power[run].sum())
        allowed = min(_BYPASS_ESR * power[run].sum(), _BYPASS_FACTOR * missed[run].sum())
        if is_dry[run].sum() >= least and left < allowed:
            found.append(Stretch(start, stop, "bypass"))
    return found


def _runs(flags: np.ndarray, gap: int) -> list[tuple[int, int]]:
    """Where `flags` is true, across gaps of up to `gap`."""
    places = np.flatnonzero(flags)
    groups = np.split(places, np.flatnonzero(np.diff(places) > gap + 1) + 1)
    return [(int(group[0]), int(group[-1]) + 1) for group in groups if len(group)]


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
