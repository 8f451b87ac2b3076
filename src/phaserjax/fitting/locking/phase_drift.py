"""Follows a locked LFO's drift in phase, its wander, by a Viterbi path through its table."""

import numpy as np

from phaserjax.fitting.locking import by_frames, by_track
from phaserjax.fitting.locking.by_frames import SAME_RATE
from phaserjax.fitting.locking.lines import PHASES
from phaserjax.fitting.search import tracks
from phaserjax.fitting.take.clock import Take
from phaserjax.model.pedal import Pedal

# Wander is followed in pools of frames, at a cost for each step of phase, and for so many cycles.
_POOL_SECONDS, _WANDER_JUMP, _MOST_TURNS = 0.25, 0.003, 32


def follow(model: Pedal, take: Take) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns, for each LFO: sample positions, and its wander there, to about 0.01 cycle."""
    if not model.HAS_ONE_CONTROL:  # No track shows it, so it is followed from the steady LFOs.
        return [(np.zeros(1), np.zeros(1))] * len(model.modulation().rates_hz)
    if by_frames.suits(model):
        tables = by_frames.tables(model, take, np.zeros(1))
    else:
        track, lfos = by_track.measure(model, take)[0], range(len(model.modulation().rates_hz))
        tables = [by_track.table(track, take, model, number, lfos) for number in lfos]
    wanders = []
    for (scores, seconds, *_), (rate_hz, phase) in zip(tables, model.lfos()):
        steady = np.rint((phase + rate_hz * seconds) * PHASES).astype(int)
        by_offset = np.take_along_axis(scores, (steady[:, None] + np.arange(PHASES)) % PHASES, 1)
        starts = np.arange(
            0, len(seconds), max(1, round(_POOL_SECONDS / (seconds[1] - seconds[0])))
        )
        counts = np.diff(np.r_[starts, len(seconds)])
        pooled = np.add.reduceat(by_offset, starts) / counts[:, None]
        turns = min(1 + int(SAME_RATE * rate_hz * take.seconds), _MOST_TURNS)
        path = tracks.cheapest_paths(-np.tile(pooled, 2 * turns)[:, None], _WANDER_JUMP)[:, 0]
        offset = path / PHASES - turns
        n = np.add.reduceat(seconds, starts) / counts * take.sample_rate
        wanders.append((n, offset - np.rint(np.median(offset))))
    return wanders
