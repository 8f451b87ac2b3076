"""Keeps a part of the model only if it pays for itself, so that the rest can be read and turned.

Each price is the share by which the ESR may rise for the part to go.
"""

import dataclasses

import numpy as np

from phaserjax.fitting.refine.descent import Descent, Phase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.lfo import Lfo
from phaserjax.fitting.sources.source import Source
from phaserjax.model import filters
from phaserjax.model.network import FILTERS
from phaserjax.model.parameters import GAINS

SOURCE_PRICE = 1.7  # The ESR's factor that a second LFO or an added envelope must be worth.
_WANDER_PRICE, _DRIFT_PRICE = 0.05, 0.1
_ALL_FILTERS_PRICE, _ONE_FILTER_PRICE = 0.03, 0.01
# A loop filter's shape that was learned from faint feedback would mislead whoever turns it up.
_FAINT_FEEDBACK, _FAINT_LOOP_PRICE, _FAINT_LOOP_ESR = 0.2, 0.05, 5e-5
_LOOP_DELAY_PRICE, _NEAR_ONE_SAMPLE = 0.02, 0.1
# A whole latency is worth more: on a take that is aligned, `render` cannot play a fraction, and
# the filters can stand in for most of one.
_LATENCY_PRICE, _LATENCY_ESR, _LATENCY_STEPS = 0.1, 5e-6, 4
_ALIGNED_ESR = 1e-4  # For no latency at all: one sample would cost `render` a hundred times this.
_NEAR_SAMPLES, _EXACT_ESR = 0.15, 1e-5  # So small a fraction may be only the pedal's own phase.
_FAINT_SOURCE = 0.1  # Of the first source's width. A wider one surely pays.
# Wander of more cycles than this is suspect. It is dropped if a steady LFO then misses the track by
# under this share of what the present one would, and the ESR rises by no more than this factor.
_MUCH_WANDER, _STEADIED_SHARE, _STEADY_PRICE, _STEADYING_STEPS = 0.01, 0.1, 1.3, 20
_LAST_STEPS = (Phase(jacobian_seconds=8.0, most_steps=3, least_gain=0.08),)


def simplest(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries doing without wander, drift, filters, the loop's delay and a fraction of latency."""
    if refiner.job.should_stop():
        return estimate
    descent = refiner.start(estimate)
    # Closer knots can fit more than wander, so they must pay more, and are harder to do without.
    density = estimate.core.WANDER_KNOTS
    for group in descent.index.values():
        if "wander" in group:
            descent.fix(group["wander"], 0.0, _WANDER_PRICE * density**2, steps=density - 1)
        if "lag" in group:
            descent.fix(group["lag"], 0.0, _WANDER_PRICE)
    descent.fix(descent.index["clock"]["slip"], 0.0, _DRIFT_PRICE)
    estimate.core.simplify(descent)
    are_flat = _flatten_filters(descent)
    _round_loop_delay(descent)
    _round_latency(descent, 0 if are_flat else _LATENCY_STEPS)
    return descent.run(_LAST_STEPS).estimate


def fewest_sources(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries doing without a faint second source, which may only have explained a noisy track."""
    if len(estimate.sources) == 1:
        return estimate
    window = refiner.window()
    n = np.linspace(window.start, window.stop, 2_000)
    positions = [source.position(n, window) for source in estimate.sources]
    faint = int(np.argmin([np.std(position) for position in positions]))
    if np.std(positions[faint]) > _FAINT_SOURCE * np.std(positions[1 - faint]):
        return estimate
    rest = estimate.sources[1 - faint].shifted(
        float(positions[faint].mean()), 0, window.sample_rate
    )
    limit = SOURCE_PRICE * estimate.esr + estimate.core.NEGLIGIBLE_ESR
    return refiner.if_under(limit, estimate.replace(sources=(rest,))) or estimate


def steadiest(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Tries a steady LFO along the same track. Over few cycles, wander can make up for a wrong
    rate and shape, and the saved model would then have those."""
    lfo = estimate.sources[0]
    if len(estimate.sources) > 1 or not isinstance(lfo, Lfo) or np.ptp(lfo.wander) < _MUCH_WANDER:
        return estimate
    descent, window = refiner.start(estimate), refiner.window()
    track = descent.problem.position_errors(descent.outcome)[0]
    bare = (dataclasses.replace(lfo, knots=np.zeros(1), wander=np.zeros(1)),)

    def miss(sources: tuple[Source, ...]) -> float:
        return track.weight @ (explain.position_of(sources, track.n, window) - track.position) ** 2

    # The present wave may be in a false minimum, so a new one is tried beside it.
    starts = bare, explain.by_lfo(track, window).sources
    polished = [explain.polish(start, track, window, _STEADYING_STEPS).sources for start in starts]
    steady = min(polished, key=miss)
    if miss(steady) > _STEADIED_SHARE * miss(bare):
        return estimate
    limit = _STEADY_PRICE * estimate.esr + estimate.core.NEGLIGIBLE_ESR
    return refiner.if_under(limit, estimate.replace(sources=steady)) or estimate


def _flatten_filters(descent: Descent) -> bool:
    """Returns whether all of them are flat."""

    def midband(name: str) -> np.ndarray:
        f = getattr(descent.estimate.network.network(), name)
        return filters.midband(f, descent.problem.window.sample_rate)

    def flatten(names: tuple[str, ...], price: float) -> bool:
        parameters = np.array([descent.index["network"][name][GAINS] for name in names])
        return descent.fix(parameters, np.array([[midband(n).real.mean()] for n in names]), price)

    if flatten(FILTERS, _ALL_FILTERS_PRICE):
        return True
    is_faint = np.abs(midband("loop")).mean() < _FAINT_FEEDBACK
    faint_price = _FAINT_LOOP_PRICE + _FAINT_LOOP_ESR / descent.esr
    flatten(("loop",), faint_price if is_faint else _ONE_FILTER_PRICE)
    flatten(("wet",), _ONE_FILTER_PRICE)
    return False


def _round_loop_delay(descent: Descent) -> None:
    """To an analog loop's 0 samples, or a digital one's 1."""
    parameter, delay = descent.index["network"]["delay"], descent.estimate.network.delay
    if not descent.fix(parameter, 0.0, _LOOP_DELAY_PRICE) and abs(delay - 1) < _NEAR_ONE_SAMPLE:
        descent.fix(parameter, 1.0, _LOOP_DELAY_PRICE)


def _round_latency(descent: Descent, steps: int) -> None:
    latency, drift = descent.estimate.clock
    if drift:
        return
    # Many takes are aligned already, so none at all is tried first if it is anywhere near.
    for whole in dict.fromkeys([0] * int(abs(latency) < 1) + [round(latency)]):
        is_near = abs(latency - whole) < _NEAR_SAMPLES
        if not is_near and descent.esr < _EXACT_ESR:  # So exact a fit has found a true fraction.
            continue
        allowance = _ALIGNED_ESR if steps and not whole and not is_near else _LATENCY_ESR
        price = _LATENCY_PRICE + allowance / (descent.esr + 1e-30)
        if descent.fix(descent.index["clock"]["latency"], whole, price, steps):
            break
