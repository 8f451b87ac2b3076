"""Locks a pedal whose one control shows in a short frame's spectrum, as a phaser's does.

Each frame of the take is matched against the model's frozen response at each phase of its LFO.
"""

import numpy as np

from phaserjax import registry
from phaserjax.fitting.locking import lines
from phaserjax.fitting.locking.lines import PHASES, Evidence, PhaseTable
from phaserjax.fitting.search import spectra
from phaserjax.fitting.take.clock import Take
from phaserjax.model import pedal
from phaserjax.model.pedal import Pedal

MOST_FRAMES = 2**15
SAME_RATE = 0.02  # An analog LFO's rate holds to about this within a take.
_FAST_HZ, _FAST_WINDOW_SECONDS = 4.0, 0.008  # A faster LFO moves too far in the usual window.
# In samples at 44.1 kHz. An oversampled core is three samples late itself.
_LAGS = np.array([0.0, 1.0, -1.0, 2.0, 3.0, -2.0, -3.0, -4.0])
_LOCKING_CYCLES, _LOCKING_SECONDS = 3, (12, 100)  # Enough to tell a rate, before it wanders.


def suits(model: Pedal) -> bool:
    is_plain = not (model.second_lfo or model.envelope)
    return is_plain and registry.fitter_class(model.CORE).SHOWS_IN_FRAMES


def steady(model: Pedal, take: Take) -> tuple[Pedal, Take]:
    """Any rate, lag and polarity on a part of the take, and then near that rate on all of it."""
    seconds = np.clip(_LOCKING_CYCLES / max(model.rate_hz, 1e-3), *_LOCKING_SECONDS)
    part, lags = take.part(*spectra.richest_part(take, seconds)), _LAGS * take.sample_rate / 44_100
    upright = tables(model, part, lags)

    def guess(table: PhaseTable, polarity: int) -> Evidence:
        return lambda *_: table._replace(scores=polarity * table.scores)

    guesses = [guess(table, polarity) for polarity in (1, -1) for table in upright]
    found, best = lines.lock_in_turn(model, guesses, [0])
    take = take._replace(clock=take.clock.moved(lags[best % len(lags)]))
    if len(part.dry) == len(take.dry):
        return found, take
    whole = guess(tables(model, take, np.zeros(1))[0], 1 if best < len(lags) else -1)(model, 0, ())
    line = lines.best_lines(
        whole, (1 - SAME_RATE) * found.rate_hz, (1 + SAME_RATE) * found.rate_hz
    )[0]
    return model.with_lfo(0, line.rate_hz, line.phase), take


def tables(model: Pedal, take: Take, lags: np.ndarray) -> list[PhaseTable]:
    """One for each guess at how many samples later than its clock says the wet side is."""
    window = spectra.WINDOW_SECONDS if model.rate_hz < _FAST_HZ else _FAST_WINDOW_SECONDS
    evidence = spectra.of(take, window, MOST_FRAMES)
    controls = model.control(np.arange(PHASES) / PHASES)
    responses = pedal.transfer(model, evidence.hz, controls, take.sample_rate)
    weight = (evidence.weight / evidence.weight.mean())[:, None]
    return [
        PhaseTable(weight * evidence.delayed(lag).agreement(responses), evidence.seconds)
        for lag in lags
    ]
