"""A phaser's part in the selection loop."""

import functools
from collections.abc import Iterator

import numpy as np

from phaserjax import limits
from phaserjax.cores.all_pass import cascade_search, harmonics, stagger
from phaserjax.cores.all_pass.cascade_fit import CascadeFit
from phaserjax.cores.all_pass.phaser import Phaser
from phaserjax.fitting.refine.candidate import UNTESTED_SHARE, Candidate
from phaserjax.fitting.refine.descent import Descent, DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.strategy import Strategy
from phaserjax.fitting.search import evidence
from phaserjax.fitting.select.penalties import BLUNT_RESONANCE
from phaserjax.fitting.select.selection import Diagnostic, Move
from phaserjax.fitting.sources import explain
from phaserjax.model import filters, oversampling
from phaserjax.model.parameters import NetworkParams

# The stages' harmonics explain about half of the error that their nonlinearity causes.
_HARMONIC_SHARE = 0.5
# The JFET's law is linear near 0, so it finds its own sign from there.
_FIRST_LAWS = (
    {"jfet": 0.01, "ota": 0.0, "polarity": -1.0},
    {"jfet": 0.01, "ota": 0.0, "polarity": 1.0},
    {"jfet": 0.0, "ota": 0.1},
)
_SHORT_DELAY_MS = 1.0  # A delay that is never longer may be stages that are tuned high.
_USUAL_STAGES, _TOLERANCE_NEPERS = (4, 6), 0.1
_TREBLE_HZ, _PROBE_HZ = 6_000, 1_000.0
_FAINTEST_DRY, _FIRST_LOOP_DELAY = 1e-3, 0.1  # At exactly 0, either would be held there.
_ALONE = (DescentPhase(jacobian_seconds=1.4, most_steps=2, least_gain=0.03),)


def propose(candidate: Candidate) -> Iterator[Move]:
    core = candidate.estimate.core
    if BLUNT_RESONANCE in candidate.parts:
        parts = candidate.refiner.parts(candidate.estimate.replace(core=CascadeFit(np.zeros(2))))
        test = functools.partial(_two_stages, candidate)
        yield Diagnostic("two stages in place of a resonance", candidate.esr, parts, test)
    if _is_short_delay(candidate):
        test = functools.partial(_in_place_of_a_delay, candidate)
        bound = UNTESTED_SHARE * candidate.esr
        yield candidate.diagnostic("stages in place of a short delay", test, bound=bound)
    if not isinstance(core, CascadeFit):
        return
    yield from stagger.propose(candidate)
    if core.jfet is None:
        test = functools.partial(_nonlinear_stages, candidate, core)
        yield candidate.diagnostic("the stages' harmonics", test, ["nonlinear stages"])
    if not core.analog:
        yield candidate.diagnostic(
            "the error's treble", functools.partial(_analog_form, candidate), ["analog form"]
        )


def _two_stages(candidate: Candidate) -> Iterator[Move]:
    """They can be any dry path plus a blunt band-pass, so the resonance itself gives their start.

    In a loop of gain f, two stages have the damping (1 + f)/(1 − f). Their gain is 1/(1 − f) at
    both ends of the band, and −1/(1 + f) at their break frequency.
    """
    estimate, fs = candidate.estimate, candidate.refiner.take.sample_rate
    resonator, net = estimate.core.bare_pedal(fs), estimate.network
    damping = 0.5 / resonator.knob("resonance")
    feedback = np.clip((damping - 1) / (damping + 1), -limits.FEEDBACK, limits.FEEDBACK)
    hz = np.array([1.0, _PROBE_HZ, 0.49 * fs])
    low, band, high = resonator.core_response(np.float64(_PROBE_HZ), hz, filters.warp(hz, fs)).real
    level = filters.midband(net.network().wet, fs).real.mean()
    share = ((low + high) / 2 - band) * (1 - feedback**2) / 2
    network = net._replace(
        wet=net.scaled(share).wet,
        loop=NetworkParams.flat(0, 0, feedback).loop,
        dry=net.dry + level * (band + share / (1 + feedback)) or _FAINTEST_DRY,
        delay=_FIRST_LOOP_DELAY,
    )
    start = estimate.replace(core=CascadeFit(np.zeros(2)), network=network, held=())
    yield candidate.propose("two stages in place of the resonance", start, candidate.esr)


def _is_short_delay(candidate: Candidate) -> bool:
    estimate, fs = candidate.estimate, candidate.refiner.take.sample_rate
    if estimate.is_free or estimate.core.bare_pedal(fs).UNIT != "ms":
        return False
    model = estimate.model(fs)
    return model.has_dry_path and model.control_range()[1] < _SHORT_DELAY_MS


def _in_place_of_a_delay(candidate: Candidate) -> Iterator[Move]:
    """Well below their break frequency f, n stages are a delay of n/(π·f)."""
    estimate, window = candidate.estimate, candidate.refiner.window()
    track = candidate.tracks[0]
    delay_ms = estimate.core.bare_pedal(window.sample_rate).control_at(track.position)
    for stages in _USUAL_STAGES:
        position = np.log(np.minimum(1_000 * stages / (np.pi * delay_ms), window.sample_rate / 3))
        swept = track._replace(position=position, tolerance=_TOLERANCE_NEPERS)
        sources = explain.in_order(explain.explain(swept, window)[0].sources, window)
        start = estimate.replace(core=CascadeFit(np.zeros(stages)), sources=sources, held=())
        yield candidate.propose(
            f"{stages} stages in place of the delay", start, UNTESTED_SHARE * candidate.esr
        )


def _analog_form(candidate: Candidate) -> Iterator[Move]:
    """The two forms differ in the top two octaves alone, so the error there is the evidence. A fit
    that left the treble out is taken back to the whole band."""
    estimate, refiner = candidate.estimate, candidate.refiner
    if refiner.whole_band:
        bound, refiner = candidate.esr, refiner.replace(take=refiner.whole_band, whole_band=None)
    else:
        share = evidence.share_above(
            candidate.descent.outcome.residual, _TREBLE_HZ, refiner.take.sample_rate
        )
        bound = candidate.bound_from(share)
    start = estimate.replace(clock=estimate.clock.moved(-oversampling.LATENCY)).with_core(
        analog=True
    )
    yield candidate.propose("the analog form", start, bound, refiner=refiner)


def _nonlinear_stages(candidate: Candidate, core: CascadeFit) -> Iterator[Move]:
    """Proposes stages that bend as JFETs, in stages that invert or do not, or as OTAs: whichever
    does most on its own."""
    refiner, outcome = candidate.refiner, candidate.descent.outcome
    dry, model = (
        refiner.take.dry[slice(*refiner.span)],
        candidate.estimate.model(refiner.take.sample_rate),
    )
    assert isinstance(model, Phaser)
    error = outcome.residual.ravel()
    break_hz = np.exp(outcome.position[:, :-1].ravel() + np.mean(core.log_ratios))
    share = harmonics.share_of_error(
        model, np.pad(dry, (0, len(error) - len(dry))), error, break_hz
    )

    def descend(start: Estimate, limit: float) -> Descent:
        trials = []
        for law in _FIRST_LAWS:
            descent = refiner.start(start.with_core(**law))
            trials.append(
                descent.run_only(descent.index["core"]["jfet" if law["jfet"] else "ota"], _ALONE)
            )
        return refiner.refine(min(trials, key=lambda descent: descent.esr), limit)

    floor = np.log(model.control_range()[0] / 2)
    start = candidate.estimate.with_core(
        level=float(np.std(dry)), log_floor_hz=floor, jfet=0.0, ota=0.0
    )
    bound = candidate.bound_from(share / _HARMONIC_SHARE)
    yield candidate.propose("nonlinear stages", start, bound, descend=descend)


STRATEGY = Strategy(cascade_search.search, propose)
