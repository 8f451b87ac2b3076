"""A search for any core whose control is a frequency, and shows in a short frame's spectrum.

It needs only the core's response. A few frames pick the likeliest of some circuits, with its dry
path, polarity and lag. Then every frame is matched against that circuit at each value of the
control, and the Viterbi path through those matches is the control's track.
"""

from collections.abc import Iterable

import numpy as np

from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search
from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.search.spectra import Spectra
from phaserjax.fitting.sources.source import Track
from phaserjax.model import filters
from phaserjax.model.parameters import NetworkParams

_LOG_HZ = np.linspace(np.log(80), np.log(7_000), 72)
_DRY = (0.0, 0.3, 1.0)
_LAGS = (0.0, -2.0, -5.0, -10.0)  # In samples at 44.1 kHz. A low-pass makes the aligner late.
_SCREENING_FRAMES, _MOST_FRAMES = 32, 2_200
_JUMP_PER_NEPER, _TOLERANCE_NEPERS = 0.1, 0.1


def search(circuits: Iterable[tuple[str, CoreFit]], refiner: Refiner) -> Search:
    """`circuits` are the cores to try, each with its name for the log."""
    refiner = refiner.narrowed()
    take, fs = refiner.take, refiner.take.sample_rate
    evidence = spectra.of(take.part(*refiner.span), spectra.WINDOW_SECONDS, _MOST_FRAMES)
    few, lags = evidence.frames(_SCREENING_FRAMES), np.array(_LAGS) * fs / 44_100
    shifted = few._replace(
        dry=np.tile(few.dry, (len(lags), 1)),
        wet=np.concatenate([few.delayed(lag).wet for lag in lags]),
    )
    candidates = []
    for name, core in circuits:
        swept = core.bare_pedal(fs).core_response(np.exp(_LOG_HZ), few.hz, filters.warp(few.hz, fs))
        for dry in _DRY:
            agreement = shifted.agreement(dry + swept).reshape(len(lags), -1, len(_LOG_HZ))
            for polarity in (1, -1):
                shares = np.maximum(polarity * agreement, 0).max(-1) ** 2 @ few.weight
                lag, responses = lags[shares.argmax()], polarity * (dry + swept)
                candidates.append((shares.max(), name, core, dry, polarity, lag, responses))
    _, name, core, dry, polarity, lag, responses = max(candidates, key=lambda c: c[0])

    unexplained, track, gain = _follow(evidence.delayed(lag), responses, refiner.span[0])
    network = NetworkParams.flat(dry or _DRY[1] / 10, wet=1.0, feedback=0.0, delay=0.0)
    guess = Guess(name, core, network, polarity * gain, take.clock.moved(lag), track)
    return Search(refiner, unexplained, [guess])


def _follow(evidence: Spectra, responses: np.ndarray, start: int) -> tuple[float, Track, float]:
    """The share left unexplained along the best track, that track, and the gain along it."""
    weight, step = evidence.weight, _LOG_HZ[1] - _LOG_HZ[0]
    cost = weight[:, None] * (1 - np.maximum(evidence.agreement(responses), 0) ** 2)
    path = tracks.cheapest_paths(cost[:, None], _JUMP_PER_NEPER * step)[:, 0]
    on_path = cost[np.arange(len(path)), path]
    track = Track(
        start + evidence.seconds * evidence.sample_rate,
        _LOG_HZ[0] + step * tracks.between_levels(cost, path),
        (weight - on_path) ** 2 + 1e-9,
        _TOLERANCE_NEPERS,
    )
    gain = np.linalg.norm(evidence.wet) / (np.linalg.norm(responses[path] * evidence.dry) + 1e-30)
    return float(on_path.sum() / weight.sum()), track, float(evidence.gain * gain)
