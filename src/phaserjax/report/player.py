"""The report's players: one compares each take with its model, and the other is the live pedal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.exports.web import live_player
from phaserjax.fitting.outcome.result import Audio, onset
from phaserjax.model.graph.block import Block, checked_rate

# Each take's excerpt, and all of them together. A second adds about 0.3 MB to the page.
_SECONDS, _LEAST_SECONDS, _SECONDS_IN_ALL = 10, 3, 36
_LEAD_IN_SECONDS = 0.25
# The count is fixed beforehand, for stopping once the score looks good would bias the p-value.
_TRIALS = 16
_SIGNIFICANCE = 0.05
# Wander that lowers the error by less than this factor, or than this much, is not worth a button.
_SAME_FACTOR, _SAME_ESR = 1.05, 1e-5


class PlayedTake(NamedTuple):
    """
    Attributes:
        model: As it is saved, at the take's setting and with its steady LFOs locked to the take.
        audio: Its `estimate` follows the take's wander.
        steady_esr: Of `model`, on all of the take.
        knobs: Where the take's pots stood.
    """

    name: str
    model: Block
    audio: Audio
    esr: float
    steady_esr: float
    knobs: Mapping[str, float] = {}


class _Excerpt(NamedTuple):
    take: PlayedTake
    start_seconds: float
    sounds: dict[str, np.ndarray]
    dry_gain: float
    wet_gain: float


def values(model: Block, takes: Sequence[PlayedTake]) -> dict[str, Any]:
    """What player.html.jinja is filled with."""
    fs, rate = checked_rate(model, None), live_player.page_rate(model)
    seconds = np.clip(_SECONDS_IN_ALL / len(takes), _LEAST_SECONDS, _SECONDS)
    excerpts = [_excerpt(take, fs, round(seconds * fs)) for take in takes]
    try:
        live, refusal = live_player.values(model, {}), None
    except PhaserError as error:  # A block of the user's cannot be printed.
        live, refusal = None, str(error)
    return {
        "excerpts": excerpts,
        "has_wander": any(_wanders(own.take) for own in excerpts),
        "is_stereo": model.is_stereo,
        "uri": lambda sound: live_player.sound_uri(sound, fs, rate),
        "rate_hz": rate,
        "trials": _TRIALS,
        "p_values": [_p_value(correct, _TRIALS) for correct in range(_TRIALS + 1)],
        "significance": _SIGNIFICANCE,
        "live": live,
        "refusal": refusal,
    }


def _wanders(take: PlayedTake) -> bool:
    return take.steady_esr > _SAME_FACTOR * take.esr + _SAME_ESR


def _p_value(correct: int, trials: int) -> float:
    """The chance of `correct` or more right answers by guessing: the one-sided binomial test."""
    return sum(math.comb(trials, count) for count in range(correct, trials + 1)) / 2**trials


def _excerpt(take: PlayedTake, sample_rate: int, length: int) -> _Excerpt:
    """Cuts the sounds from where the playing starts. All sounds but the dry one share a gain."""
    dry, wet, followed = take.audio[:3]
    start = max(min(onset(dry) - round(_LEAD_IN_SECONDS * sample_rate), len(dry) - length), 0)
    part = slice(start, start + length)
    played = slice(part.stop)
    is_scored = (wet[played] != 0) | (followed[played] != 0)
    saved = render(take.model, dry[played, None])[:, 0] * is_scored
    compared = {"Wet": wet[part], "Model": saved[part], "Followed": followed[part]}
    residuals = [wet[part] - own for own in compared.values()]
    dry_gain, gain = _gain(dry[part]), min(map(_gain, [*compared.values(), *residuals]))
    sounds = {"Dry": dry_gain * dry[part]} | {name: gain * x for name, x in compared.items()}
    return _Excerpt(take, start / sample_rate, sounds, dry_gain, gain)


def _gain(sound: np.ndarray) -> float:
    return live_player.PEAK / max(float(np.abs(sound).max()), float(np.finfo(np.float32).tiny))
