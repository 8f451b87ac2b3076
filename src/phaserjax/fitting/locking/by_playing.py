"""Locks any model's LFOs on to a take, with nothing known of the model but how it sounds.

The model is played with one LFO held still, at each of many phases. How well each short block of
the take matches each phase makes a table, in which the true LFO is a straight line. The LFOs are
locked one by one, and then again with the others in place.
"""

from collections.abc import Sequence

import numpy as np

from phaserjax.engines.host import playing
from phaserjax.fitting.locking import lags, lines, relock
from phaserjax.fitting.locking.lines import PhaseTable
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.graph.block import Block

_PHASES = 48
_CYCLES, _SECONDS = 2, (6.0, 40.0)  # Of the slowest LFO: enough to tell its rate.
_BLOCK_SECONDS, _BLOCKS_A_CYCLE = 0.004, 16
_SMOOTHING_SECONDS, _FAINT = 0.1, 0.1  # Moments louder than this share of the mean count alike.
_MOST_ROUNDS = 3
# A further round is for a lock that may have missed an LFO, and that the last round bettered.
_LOCKED_ESR, _LEAST_GAIN = 0.01, 0.1


def steady(model: Block, take: Take, rates: tuple[tuple[float, float], ...] = ()) -> Lock:
    """The model at the take's rates and phases, and the take at the model's lag. `rates` is as in
    a `Lock`."""
    slowest_hz = min((rate_hz for rate_hz, _ in model.lfos()), default=1.0)
    seconds = np.clip(_CYCLES / max(slowest_hz, 1e-3), *_SECONDS)
    start, stop = relock.part_for(model, take, seconds)
    # The aligner may have taken a slow sweep for drift, which would hardly show in so short a part.
    level = Clock(float(take.clock.lag((start + stop) / 2)))
    best = now = Lock(model, take._replace(clock=level).part(start, stop), rates=rates)
    least = np.inf
    for _ in range(_MOST_ROUNDS):
        evidence = _Player(now.take)
        found = lines.lock_in_turn(now.model, [evidence.table], range(len(model.lfos())), rates)[0]
        now = relock.refine(
            now._replace(model=found, take=lags.realign(found, evidence.take)), "samples"
        )
        error, before = relock.error_of(now, "samples"), least
        best, least = (now, error) if error < least else (best, least)
        if error < _LOCKED_ESR or error > (1 - _LEAST_GAIN) * before:
            break

    model = relock.started_at(best.model, -start / take.sample_rate)
    lag = best.take.clock.latency - take._replace(clock=level).part(start, stop).clock.latency
    clocks = dict.fromkeys([level.moved(lag), take.clock.moved(lag)])
    locks = [best._replace(model=model, take=take._replace(clock=c)) for c in clocks]
    return min(locks, key=lambda own: relock.error_of(own, "samples"))


class _Player:
    """Plays a model at each phase. Its `take` is aligned anew with each table."""

    def __init__(self, take: Take) -> None:
        self.take = take

    def table(self, model: Block, number: int, locked: Sequence[int]) -> PhaseTable:
        take, fs = self.take, self.take.sample_rate
        held = (model.with_lfo(number, 0.0, phase) for phase in np.arange(_PHASES) / _PHASES)
        outputs = np.array([playing.play(own, take.dry, fs) for own in held]) * take.valid()
        self.take = take = lags.aligned_with(outputs.mean(0), take)
        wet = take.aligned() * take.valid()
        gain = np.copysign(wet.std() / (outputs.std() + 1e-30), wet @ outputs.mean(0))

        own_hz = model.lfos()[number][0]
        size = max(round(fs * min(_BLOCK_SECONDS, 1 / (_BLOCKS_A_CYCLE * own_hz + 1e-9))), 1)
        count = len(wet) // size
        outputs -= wet / np.float32(gain)
        misses = outputs[:, : count * size].reshape(_PHASES, count, size)
        errors = np.einsum("pbn,pbn->bp", misses, misses, dtype=float)
        width = min(round(_SMOOTHING_SECONDS * fs / size), count)
        usual = np.convolve(errors.mean(1), np.ones(width) / width, "same")
        scale = usual + _FAINT * usual.mean() + 1e-30
        scores = (errors.mean(1, keepdims=True) - errors) / scale[:, None]
        return PhaseTable(scores, (np.arange(count) + 0.5) * size / fs)
