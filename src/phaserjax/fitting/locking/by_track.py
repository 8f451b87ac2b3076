"""Locks a pedal that has one control, from the track that the control takes through a take.

The track is measured with no modulation assumed. Each LFO is then matched against what is left of
it once the rest of the model's modulation has been taken out.
"""

import functools
from collections.abc import Sequence

import numpy as np

from phaserjax import limits, registry
from phaserjax.config import Config
from phaserjax.engines.host import looping
from phaserjax.fitting.locking import lags, lines
from phaserjax.fitting.locking.by_frames import MOST_FRAMES
from phaserjax.fitting.locking.lines import PHASES, PhaseTable
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Take
from phaserjax.model import modulation, pedal
from phaserjax.model.pedal import Pedal

_PIECE_SECONDS = 28.0  # A core's search takes this much at once, and picks a part of any more.
# The positions that a frame is matched at, the cost of a move, and how far past the sweep they go.
_POSITIONS, _POSITION_JUMP, _POSITION_MARGIN = 72, 0.1, 0.3
_FAR_FASTER = 3.0  # A second LFO this much faster can be told from the first by its rate alone.


def steady(model: Pedal, take: Take) -> tuple[Pedal, Take]:
    track, found = measure(model, take)
    order = list(range(len(model.modulation().rates_hz)))
    model = lines.lock_in_turn(model, [functools.partial(table, track, take)], order * len(order))[
        0
    ]
    aligned = lags.realign(model, found)
    late_seconds = (aligned.clock.latency - found.clock.latency) / take.sample_rate
    for number, (rate_hz, phase) in zip(order, model.lfos()):
        model = model.with_lfo(number, rate_hz, phase + rate_hz * late_seconds)
    return model, lags.realign(model, aligned)


def measure(model: Pedal, take: Take) -> tuple[Track, Take]:
    """The position through a whole take, with no modulation assumed, and the take as read."""
    fs, fitter = take.sample_rate, registry.fitter_class(model.CORE)
    if fitter.SHOWS_IN_FRAMES:
        low, high = (model.position_of(np.float64(end)) for end in model.control_range())
        positions = np.linspace(low - _POSITION_MARGIN, high + _POSITION_MARGIN, _POSITIONS)
        evidence = spectra.of(take, spectra.WINDOW_SECONDS, MOST_FRAMES)
        responses = pedal.transfer(model, evidence.hz, model.control_at(positions), fs)
        cost = -evidence.weight[:, None] * evidence.agreement(responses) ** 2
        step = positions[1] - positions[0]
        path = tracks.cheapest_paths(cost[:, None], _POSITION_JUMP * step)[:, 0]
        position = positions[0] + step * tracks.between_levels(cost, path)
        return Track(evidence.seconds * fs, position, evidence.weight, 2 * step), take

    edges = np.linspace(0, len(take.dry), 1 + max(1, int(np.ceil(take.seconds / _PIECE_SECONDS))))
    search = registry.strategy(model.CORE).search
    guesses = [
        search(Refiner(take, span, Config(sample_rate=fs))).guesses[0]
        for span in zip(edges[:-1].astype(int), edges[1:].astype(int))
        if take.part(*span).valid().sum() > limits.FIT_SECONDS[0] * fs / 2
    ]
    parts = [
        g.track._replace(position=g.core.bare_pedal(fs).control_at(g.track.position))
        for g in guesses
    ]
    n, control, weight = (np.concatenate(x) for x in list(zip(*parts))[:3])
    even = np.arange(n[0], n[-1], parts[0].n[1] - parts[0].n[0])
    position, weight = (np.interp(even, n, x) for x in (model.position_of(control), weight))
    return Track(even, position, weight, parts[0].tolerance), take._replace(clock=guesses[0].clock)


def table(track: Track, take: Take, model: Pedal, which: int, locked: Sequence[int]) -> PhaseTable:
    """One LFO's part of a track, with the rest of the modulation taken out.

    With no dry path the track's offset and scale are matched to the model's: a vibrato hides the
    first, and a tremolo the second. An LFO that is not `locked` is only its mean.
    """
    fs, weight = take.sample_rate, track.weight / track.weight.mean()
    seconds, moving, place = track.n / fs, model.modulation(), None
    if model.envelope:
        place = looping.places_on(model.envelope, take.dry, fs).take(
            track.n.astype(int), mode="clip"
        )
    tables, parts = moving.tables, moving.terms(moving.phases_at(seconds), place)
    position = track.position.copy()
    if not model.has_dry_path:
        expected, ends = sum(parts), (0.2, 0.8)
        own = np.quantile(expected, ends, weights=weight, method="inverted_cdf")
        low, high = np.quantile(position, ends, weights=weight, method="inverted_cdf")
        position = (position - (low + high) / 2) * np.ptp(own) / (high - low + 1e-12) + own.mean()
    for i, part in enumerate(parts):
        is_known = i in locked or i == len(tables)
        position -= 0 if i == which else part if is_known else part.mean()
    rates_hz = model.modulation().rates_hz
    if which and rates_hz[1] > _FAR_FASTER * rates_hz[0]:
        # What is left of the slow one may dwarf it, so only what moves within its period is kept.
        box = np.ones(int(np.clip(1 / rates_hz[1] / (seconds[1] - seconds[0]), 1, len(seconds))))
        slow = np.convolve(weight * position, box, "same") / (
            np.convolve(weight, box, "same") + 1e-12
        )
        position += tables[1].mean() - slow

    def nearness(cycles: np.ndarray) -> np.ndarray:
        distance = position - modulation.read_cycle(tables[which], cycles)
        return weight * (1 - np.minimum(2 * (distance / (np.ptp(tables[which]) + 1e-12)) ** 2, 1))

    return PhaseTable(nearness(np.arange(PHASES)[:, None] / PHASES).T, seconds, exact=nearness)
