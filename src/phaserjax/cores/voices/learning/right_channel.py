"""Gives a stereo pedal's right channel its own mix of voices."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from phaserjax.cores.voices.learning.voices_fit import line_length_ms
from phaserjax.cores.voices.voices import Voice, Voices, extremes
from phaserjax.engines.host import playing
from phaserjax.fitting.refine.strategy import Channel
from phaserjax.fitting.take.clock import Take
from phaserjax.model import modulation

_SAME_LFO_CYCLES = 0.01  # LFOs of the two channels that part by less in the take are one.
_SAME_LAG_SAMPLES = 0.1  # Dry paths that are closer are at one lag.
_SAME_GAIN = 0.003  # Dry paths that differ by less are alike: it is an ESR of 1e-5.
_LEFT, _RIGHT = np.eye(2)


def models(left: Channel, right: Take, fit: Callable[[Take], Channel]) -> Iterator[Channel]:
    """Stereo models, the simplest first.

    Args:
        left: The left channel's fit, of any core.
        right: The right channel, on that fit's clock.
        fit: Fits voices to one channel.
    """
    if not isinstance(left.model, Voices):
        if not left.model.is_comb:
            return
        left = fit(left.take)
        right = right._replace(clock=left.take.clock)
    yield left._replace(model=_remixed(left, right))
    yield _joined(left, fit(right), len(right.dry))


def _remixed(left: Channel, right: Take) -> Voices:
    """The same voices, at the gains that best give the right channel."""
    model, valid = left.model, right.valid()
    assert isinstance(model, Voices)
    whole = dataclasses.replace(model, mix=1.0, gain=model.gain * model.mix)

    def alone(j: int) -> np.ndarray:
        voices = [v._replace(weights=v.weights * (i == j)) for i, v in enumerate(model.voices)]
        muted = dataclasses.replace(whole, voices=tuple(voices))
        return playing.play(muted, right.dry, right.sample_rate, left.wander)

    columns = np.array([*map(alone, range(len(model.voices))), right.dry], float) * valid
    *gains, dry = np.linalg.lstsq(columns @ columns.T, columns @ right.aligned())[0]
    voices = [v._replace(stereo_gains=np.array([1.0, g])) for v, g in zip(model.voices, gains)]
    return dataclasses.replace(model, voices=(*voices, *_extra_dry(model, dry)))


def _joined(left: Channel, right: Channel, length: int) -> Channel:
    """Each channel with the voices of its own fit, on the LFOs and the clock of both."""
    ours, theirs, fs = left.model, right.model, left.take.sample_rate
    assert isinstance(ours, Voices) and isinstance(theirs, Voices)
    late = float(right.take.clock.lag(length / 2) - left.take.clock.lag(length / 2))
    shares_dry = theirs.has_dry_path and abs(late) < _SAME_LAG_SAMPLES
    rates_hz, phases = (list(x) for x in ours.modulation()[:2])
    places, leads, wander = [], [], _wander(left, length)
    for rate_hz, phase, own in zip(*theirs.modulation()[:2], _wander(right, length)):
        apart = (rate_hz - np.array(rates_hz)) * length / (2 * fs)
        places.append(place := int(np.abs(apart).argmin()))
        if abs(apart[place]) > _SAME_LFO_CYCLES or place in places[:-1]:
            places[-1], apart = len(rates_hz), np.zeros(len(rates_hz) + 1)
            rates_hz, phases, wander = [*rates_hz, rate_hz], [*phases, phase], [*wander, own]
        leads.append(phase - rate_hz * late / fs - phases[places[-1]] + apart[places[-1]])

    def placed(tables: tuple, places: list[int], leads: list[float], more: float) -> tuple:
        moved = [np.zeros(1)] * len(rates_hz)
        for table, place, lead in zip(tables, places, leads):
            moved[place] = modulation.read_cycle(table, lead + np.arange(len(table)) / len(table))
        return moved[0] + more, *moved[1:]

    def voices_of(
        model: Voices, gains: np.ndarray, places: list[int], leads: list[float], late_ms: float
    ) -> list[Voice]:
        scale = model.gain * model.mix / (ours.gain * ours.mix)
        return [
            Voice(
                placed(v.delay_ms, places, leads, late_ms),
                placed(v.level, places, leads, 0.0),
                scale * v.weights,
                gains,
            )
            for v in model.voices
        ]

    # The right channel may come before the left one, and then the whole model is that much later.
    alone = theirs if shares_dry else _without_dry_path(theirs)
    soonest = late + min(extremes(v.delay_ms)[0] for v in alone.voices) * fs / 1_000
    delay = float(np.ceil(1 - soonest)) if soonest < -_SAME_LAG_SAMPLES else 0.0
    if delay:
        ours, alone, shares_dry = _without_dry_path(ours), _without_dry_path(theirs), False
    count = len(ours.modulation().rates_hz)
    voices = [
        *voices_of(ours, _LEFT, list(range(count)), [0.0] * count, late_ms=1_000 * delay / fs),
        *voices_of(alone, _RIGHT, places, leads, late_ms=1_000 * (delay + late) / fs),
    ]
    model = ours.with_lfos(np.array(rates_hz), np.array(phases) - np.array(rates_hz) * delay / fs)
    voices += _extra_dry(model, theirs.gain * (1 - theirs.mix) if shares_dry else 0.0)
    return left._replace(
        model=dataclasses.replace(model, voices=tuple(voices), longest_ms=line_length_ms(voices)),
        take=left.take._replace(clock=left.take.clock.moved(-delay)),
        wander=np.array(wander) if np.any(wander) else None,
    )


def _wander(fitted: Channel, length: int) -> list[np.ndarray]:
    steady = [np.zeros(length)] * len(fitted.model.modulation().rates_hz)
    return steady if fitted.wander is None else list(fitted.wander)


def _fixed_voice(model: Voices, gain: float) -> Voice:
    """One with no delay, whose gain is `gain` at the model's output."""
    none = (np.zeros(1),) * len(model.modulation().rates_hz)
    return Voice(none, (np.ones(1), *none[1:]), np.full(1, gain / (model.gain * model.mix)))


def _extra_dry(model: Voices, dry: float) -> list[Voice]:
    """The voice, if one is needed, that gives the right channel a dry path of this gain."""
    extra = dry - model.gain * (1 - model.mix)
    is_needed = abs(extra) > _SAME_GAIN * abs(model.gain)
    return [_fixed_voice(model, extra)._replace(stereo_gains=_RIGHT)] if is_needed else []


def _without_dry_path(model: Voices) -> Voices:
    """The same sound, with any dry path as a voice."""
    if not model.has_dry_path:
        return model
    voices = (*model.voices, _fixed_voice(model, model.gain * (1 - model.mix)))
    return dataclasses.replace(model, voices=voices, gain=model.gain * model.mix, mix=1.0)
