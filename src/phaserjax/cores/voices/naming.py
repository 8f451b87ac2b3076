"""What a musician would call a set of voices.

Different voices can make one sound, so the name goes by what they do together. Voices can also
imitate pedals that have none. A set that is no known arrangement gets the nearest name and a doubt.
"""

from typing import NamedTuple

import numpy as np

from phaserjax.cores.voices.voices import Voice, Voices, extremes

_BAND_HZ = np.geomspace(80, 4_000, 24)
_BASS_HZ, _TREBLE_HZ = np.geomspace(60, 200, 6), np.geomspace(1_500, 4_000, 6)
_FAINT_VOICE = 0.01  # Of the strongest voice's power. A fainter one has no say in the name.
_LEAST_SWING_MS = 0.08  # From end to end. A filter's phase can pass for a smaller one.
_WIDEST_ROTOR_MS = 6.0  # From end to end: a circle of 2 m, which only software has.
# Of a level's root mean square: the standard deviation of a rotor's pulse, and of the least that is
# heard as tremolo; and how far it must go below zero to count as changing its sign.
_PULSING, _HEARD_PULSE, _SIGN_CHANGE = 0.1, 0.03, 0.5
_BAND_SPLIT = 4.0  # A voice is one side of a crossover if one end has this times the other's gain.
_OVERLAP = 0.1  # Of a sweep's width. A fixed voice this near to it is met by it.
_FLANGER_MS = 4.5  # A delay that is usually shorter is a flanger's, and a longer one a chorus's.
# How the levels of the bass and the treble correlate in a harmonic tremolo, and in a plain one.
_ANTIPHASE, _IN_PHASE = -0.5, 0.95


class Name(NamedTuple):
    effect: str
    is_sure: bool


class _Traits(NamedTuple):
    """What tells the role of one voice. `pulse` is its level's fundamental, as a share of its root
    mean square, and `tilt` is its gain in the treble over that in the bass."""

    power: float
    shortest_ms: float
    longest_ms: float
    pulse: float
    tilt: float
    changes_sign: bool

    @classmethod
    def of(cls, voice: Voice, sample_rate: int) -> "_Traits":
        band, bass, treble = (
            np.mean(np.abs(voice.response(hz, sample_rate)) ** 2) + 1e-30
            for hz in (_BAND_HZ, _BASS_HZ, _TREBLE_HZ)
        )
        variance = sum(map(np.var, voice.level))
        square = sum(map(np.mean, voice.level)) ** 2 + variance + 1e-30
        gain = 1.0 if voice.stereo_gains is None else voice.stereo_gains[0]
        low, high = extremes(voice.level)
        fundamental = sum(
            2 * abs(np.fft.fft(t)[1] / len(t)) ** 2 for t in voice.level if len(t) > 1
        )
        return cls(
            band * square * gain**2,
            *extremes(voice.delay_ms),
            np.sqrt(fundamental / square),
            np.sqrt(treble / bass),
            min(-low, high) > _SIGN_CHANGE * np.sqrt(square),
        )

    @property
    def swing_ms(self) -> float:
        return self.longest_ms - self.shortest_ms

    @property
    def is_rotor(self) -> bool:
        """Whether it could be a horn or a drum: near, and one band or pulsing with its delay."""
        is_band = max(self.tilt, 1 / self.tilt) > _BAND_SPLIT
        return self.swing_ms < _WIDEST_ROTOR_MS and (self.pulse > _PULSING or is_band)


def name(model: Voices) -> Name:
    traits = [_Traits.of(voice, model.sample_rate) for voice in model.voices]
    if model.has_dry_path:
        power = ((1 - model.mix) / max(model.mix, 1e-9)) ** 2
        traits.append(_Traits(power, 0.0, 0.0, 0.0, 1.0, False))
    strongest = max(t.power for t in traits)
    traits = [t for t in traits if t.power >= _FAINT_VOICE * strongest]
    moving = [t for t in traits if t.swing_ms > _LEAST_SWING_MS]
    fixed = [t for t in traits if t.swing_ms <= _LEAST_SWING_MS]
    if not moving:
        likeness = _likeness_of_bands(model)
        if likeness > _IN_PHASE:
            return Name("tremolo", True)
        return Name("harmonic-tremolo", likeness < _ANTIPHASE)

    is_steady = all(t.pulse < _PULSING for t in moving)
    is_plausible = not any(t.changes_sign for t in (traits if may_be_a_filter(model) else moving))
    if all(t.is_rotor for t in moving):
        if _has_both_bands(traits):
            return Name("rotary", is_plausible and any(t.tilt > 1 for t in moving))
        if all(t.pulse > _PULSING for t in moving):
            return Name("rotary", False)
    if moving[1:]:
        return Name("ensemble", is_plausible and not _has_both_bands(moving))
    is_steady = is_steady and all(t.pulse < _PULSING for t in fixed)
    (sweep,) = moving
    if not fixed:
        return Name("vibrato", is_steady)
    gap_ms = min(
        max(sweep.shortest_ms - t.longest_ms, t.shortest_ms - sweep.longest_ms) for t in fixed
    )
    is_met = gap_ms < _OVERLAP * sweep.swing_ms
    is_flanger = is_met or np.sqrt(gap_ms * (gap_ms + sweep.swing_ms)) < _FLANGER_MS
    return Name("flanger" if is_flanger else "chorus", is_steady)


def may_be_a_filter(model: Voices) -> bool:
    """Whether the voices lie so close together that they could be the terms of a swept filter."""
    return all(extremes(voice.delay_ms)[1] < _FLANGER_MS for voice in model.voices)


def _has_both_bands(traits: list[_Traits]) -> bool:
    """Whether one voice favours the treble far more than another does."""
    tilts = [t.tilt for t in traits]
    return bool(max(tilts) > _BAND_SPLIT * min(tilts))


def _likeness_of_bands(model: Voices) -> float:
    """How the bass's level correlates with the treble's; 0 unless one LFO moves both."""
    cycles = np.arange(64) / 64
    bass, treble = (np.abs(model.response(hz, cycles)).mean(1) for hz in (_BASS_HZ, _TREBLE_HZ))
    if (
        len(model.rate_ratios)
        or min(bass.std() / bass.mean(), treble.std() / treble.mean()) < _HEARD_PULSE
    ):
        return 0.0
    return float(np.corrcoef(bass, treble)[0, 1])
