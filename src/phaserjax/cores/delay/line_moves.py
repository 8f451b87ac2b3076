"""A delay line's part in the selection loop."""

from collections.abc import Iterator

import numpy as np

from phaserjax.cores.delay import edges, line_search
from phaserjax.cores.delay.line_fit import FLANGER_FEEDBACK, LAW_STEP, LineFit
from phaserjax.cores.delay.line_search import RATE_HZ, Finding
from phaserjax.fitting.refine.candidate import UNTESTED_SHARE, Candidate
from phaserjax.fitting.refine.descent import FINE
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search, Strategy
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources.source import Track, position_of
from phaserjax.fitting.take.clock import Clock
from phaserjax.model.parameters import NetworkParams

_TOLERANCE_MS = 0.1
_LEAST_REFERENCE_MS = 0.3
_NEAR_BEST = 0.15  # A finding that leaves this much more unexplained than the best is no guess.
# A vibrato's latency and its least delay are one number. It keeps this delay, or a little more.
_LEAST_DELAY_MS = 0.1


def search(refiner: Refiner) -> Search:
    refiner = refiner.narrowed()
    findings = line_search.find(refiner.take.part(*refiner.span))
    least = findings[0].unexplained
    guesses = [_guess(f, refiner) for f in findings if f.unexplained < least + _NEAR_BEST]
    return Search(refiner, least, guesses)


def propose(candidate: Candidate) -> Iterator[Move]:
    estimate = candidate.estimate
    if not isinstance(estimate.core, LineFit):
        return
    yield from edges.propose(candidate)
    if len(estimate.sources) > 1 and estimate.core.law == 1:
        start, bound = estimate.with_core(law=1 - LAW_STEP), UNTESTED_SHARE * candidate.esr
        yield candidate.propose("another law by which the sources add up", start, bound)


def normalise(candidate: Candidate) -> Candidate:
    """Gives a vibrato the least delay that it can play, and calls the rest latency."""
    estimate, refiner, core = candidate.estimate, candidate.refiner, candidate.estimate.core
    assert isinstance(core, LineFit)
    fs, window = refiner.take.sample_rate, refiner.window()
    if estimate.network.dry or abs(estimate.model(fs).feedback) > FLANGER_FEEDBACK or core.law != 1:
        return candidate
    n = np.linspace(window.start, window.stop, 20_000)
    least_ms = core.reference_ms * (1 + position_of(estimate.sources, n, window).min())
    latency = estimate.clock.latency + (least_ms - _LEAST_DELAY_MS) * fs / 1_000
    # A take that was aligned stays so, if the line can play its whole delay.
    is_aligned = -_LEAST_DELAY_MS * fs / 1_000 - 1 < latency < 0
    moved = (0 if is_aligned else np.floor(latency)) - estimate.clock.latency
    lower = -moved * 1_000 / fs / core.reference_ms
    start = estimate.replace(
        sources=tuple(
            s.shifted(0 if i else lower, moved, fs) for i, s in enumerate(estimate.sources)
        ),
        network=estimate.network._replace(loop=NetworkParams.flat(0, 0, 0).loop),
        clock=estimate.clock.moved(moved),
    ).with_core(loss=np.zeros(2))  # The loss was measured against the other delay.
    shortest = refiner.once("the least delay", lambda: refiner.start(start).run(FINE))[0]
    return Candidate(shortest, refiner, candidate.seeds)


def _guess(found: Finding, refiner: Refiner) -> Guess:
    take, start = refiner.take, refiner.span[0]
    per_sample = take.sample_rate / RATE_HZ
    n, delay_ms = start + found.n * per_sample, found.delay * 1_000 / RATE_HZ
    clock = take.clock.moved(found.lag * per_sample)
    if found.lag:  # The aligner followed the delayed path, so its drift is the sweep's.
        middle = float(np.mean(refiner.span))
        delay_ms = delay_ms + (n - middle) * clock.drift * 1_000 / take.sample_rate
        clock = Clock(float(clock.lag(middle)))
    reference_ms = max(float(np.average(delay_ms, weights=found.weight)), _LEAST_REFERENCE_MS)
    track = Track(n, delay_ms / reference_ms - 1, found.weight, _TOLERANCE_MS / reference_ms)
    gain = abs(found.dry) + abs(found.wet) + 1e-30
    network = NetworkParams.flat(found.dry / gain, found.wet / gain, found.feedback)
    label = f"delay near {reference_ms:.2g} ms, feedback {found.feedback:+.1f}"
    return Guess(label, LineFit(reference_ms), network, gain, clock, track)


STRATEGY = Strategy(search, propose, normalise)
