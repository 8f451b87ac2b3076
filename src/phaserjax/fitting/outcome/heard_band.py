"""Finds the band in which a take bears a model out. Outside it the model is a guess."""

import numpy as np

from phaserjax.fitting.outcome.result import Audio
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.search import fixed

_FRAME_SECONDS, _LOWEST_HZ, _BANDS_AN_OCTAVE = 0.093, 25.0, 3
_FAINTEST = 1e-4  # Of the dry side's strongest band. A fainter one hardly moves a fit.
_MOST_ESR = 0.05  # In one band. With more, the model is wrong there, or noise hides whether it is.


def of(audio: Audio, sample_rate: int) -> tuple[float, float] | None:
    """The edges of the bands around the strongest one, as far as the model is right in all that the
    dry side has. None if it is wrong even in the strongest."""
    size = 2 * round(_FRAME_SECONDS * sample_rate / 2)
    count = round(_BANDS_AN_OCTAVE * np.log2(sample_rate / 2 / _LOWEST_HZ))
    edges = np.unique(
        np.rint(np.geomspace(_LOWEST_HZ, sample_rate / 2, count) * size / sample_rate)
    )

    def by_band(side: np.ndarray) -> np.ndarray:
        frames = fixed.frames_of(side[settling_samples(len(side), sample_rate) :], size)
        # The first and last frames are cut off, which would spread a note over every band.
        power = np.sum(np.abs(frames[1:-2] if len(frames) > 3 else frames) ** 2, 0, dtype=float)
        return np.add.reduceat(power, edges[:-1].astype(int))

    dry, wet, error = map(by_band, (audio.dry, audio.wet, audio.wet - audio.estimate))
    excited = np.flatnonzero(dry >= _FAINTEST * dry.max())
    wrong, strongest = excited[error[excited] > _MOST_ESR * wet[excited]], wet.argmax()
    below, above = wrong[wrong <= strongest], wrong[wrong >= strongest]
    heard = excited[(excited > below.max(initial=-1)) & (excited < above.min(initial=len(dry)))]
    if not len(heard):
        return None
    low, high = edges[[heard[0], heard[-1] + 1]] * sample_rate / size
    return float(round(low)), float(round(high, -1))
