"""The voices' part in the selection loop.

A fit starts from the direct path alone, and grows by what its residual points to. Every new voice
has a filter and a level that moves; pruning takes away those that it does not need.
"""

import functools
from collections.abc import Iterator

import numpy as np

from phaserjax import limits
from phaserjax.cores.voices.learning import right_channel, voices_lock
from phaserjax.cores.voices.learning.changes import Change, VoicesResidual
from phaserjax.cores.voices.learning.voice_params import VoiceParams
from phaserjax.cores.voices.learning.voices_fit import VoicesFit
from phaserjax.cores.voices.learning.voices_problem import SEARCH_SECONDS, VoicesProblem
from phaserjax.fitting.refine.candidate import UNTESTED_SHARE, Candidate, fresh_start
from phaserjax.fitting.refine.descent import Descent, DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Search, Strategy
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.selection import Diagnostic, Move
from phaserjax.fitting.take.clock import Clock
from phaserjax.model import pedal
from phaserjax.model.parameters import NetworkParams
from phaserjax.model.pedal import Pedal

# The search for voices is dear, so it waits until no plain core has come near this ESR.
_SEARCH_BOUND = 0.003
_TEST_BOUND = 5e-5  # A test of a plain model costs next to nothing, so it comes early.
_SEARCH_RENDERS, _TEST_RENDERS = 300, 20  # The work of a search for delays, and of the others.
_FIRST_PARTS = ("voices", "voice", "voice", "voices' LFO")
_DIRECT_STEPS = (DescentPhase(jacobian_seconds=8.0, most_steps=2, least_gain=0.08),)
# The bound of a search for what to add is this share of the ESR, and at most this ESR.
_GROWTH_SHARE, _GROWTH_BOUND = 0.1, _SEARCH_BOUND / 2
_CLEAR_SHARE = 0.15  # Of the error. A voice's many parameters remove less by chance.
# Beside the best change, another is proposed if it removes this share of what that does,
# and leaves at most this multiple of what that leaves.
_RIVAL_SHARE, _RIVAL_ERROR = 0.5, 1.3
_DROP_RECOVERY = (
    0.1  # Of the error that dropping a voice adds, this may be left once all else moves.
)
_SPECTRUM_SIZE = 512
_NO_DELAY_MS = 0.01
_PULSE_FACTOR = 2.0  # On a plain model's ESR: how far it may be from one pulsing filter, and pass.


def search(refiner: Refiner) -> Search:
    """Looks at nothing yet."""
    diagnostic = _test_for_voices(refiner, _SEARCH_BOUND, with_delays=True)
    return Search(refiner, 1.0, [], starts=lambda _: [diagnostic])


def propose(candidate: Candidate) -> Iterator[Move]:
    core = candidate.estimate.core
    if not isinstance(core, VoicesFit):
        test = functools.partial(_instead_of_plain, candidate)
        if not candidate.refiner.whole_band:
            bound = min(_GROWTH_SHARE**2 * candidate.esr, _TEST_BOUND)
            yield candidate.diagnostic("signs of voices", test, _FIRST_PARTS[:1], bound)
        return
    residual = functools.cache(functools.partial(_residual, candidate.descent))
    # The loop asks each question once, so each size of model has its own.
    sweeps = sum(len(voice.sweeps) for voice in core.voices)
    size = f"{len(core.voices)} voices with {sweeps} sweeps"

    def grow() -> Iterator[Move]:
        changes = [residual().further_sweep()]
        if len(core.voices) < limits.VOICES:
            candidate.refiner.ledger.spent += _SEARCH_RENDERS
            changes += [residual().pulsing_voice(), *residual().delayed_voices()[:2]]
        for change in _likeliest(changes):
            start = _start(candidate.descent, change)
            bound = candidate.bound_from(change.share)
            if change.share > _CLEAR_SHARE:
                bound = min(bound, _bound_of_one_of_several(change))
            yield candidate.propose(change.label, start, bound)

    def shrink() -> Iterator[Move]:
        for change in residual().fewer_voices():
            bound = candidate.esr * (1 - _DROP_RECOVERY * change.share)
            yield candidate.propose(change.label, _start(candidate.descent, change), bound)

    bound = min(_GROWTH_SHARE * candidate.esr, _GROWTH_BOUND)
    yield candidate.diagnostic(f"more than {size}", grow, ["voice"], bound)
    yield Diagnostic(f"fewer than {size}", 0.0, (), shrink)
    yield from _other_lfos(candidate, core)


def _test_for_voices(refiner: Refiner, bound: float, *, with_delays: bool) -> Diagnostic:
    test = functools.partial(_first_voices, refiner, with_delays=with_delays)
    label = "several voices" if with_delays else "a pulsing voice"
    line = f"voices, {refiner.repairs.summary()}, {bool(refiner.whole_band)}"
    return Diagnostic(label, bound, (*_FIRST_PARTS, *refiner.repairs.parts()), test, line)


def _first_voices(refiner: Refiner, *, with_delays: bool) -> Iterator[Move]:
    refiner = refiner.narrowed(SEARCH_SECONDS)
    direct = _direct_path(refiner)
    residual = _residual(direct)
    refiner.ledger.spent += _SEARCH_RENDERS if with_delays else _TEST_RENDERS
    changes = [residual.pulsing_voice(), *(residual.delayed_voices()[:2] if with_delays else [])]
    for change in _likeliest(changes):
        bound = direct.esr * (1 - change.share) ** 2
        if with_delays:
            bound = min(bound, _bound_of_one_of_several(change))
        yield fresh_start(change.label, _start(direct, change), bound, refiner)


def _bound_of_one_of_several(change: Change) -> float:
    """One voice leaves much of the error, but the last of them will leave almost none."""
    return _GROWTH_BOUND * (1 - change.share) ** 4


def _direct_path(refiner: Refiner) -> Descent:
    """One fixed filter. The aligner may have taken a slow sweep for drift, so it has none."""
    take = refiner.take.part(*refiner.span)
    gain = float(take.aligned().std() / (take.dry.std() + 1e-30)) + 1e-30
    core = VoicesFit((VoiceParams(0.0, weights=np.zeros(1), is_direct=True).with_filter(),))
    clock = Clock(float(refiner.take.clock.lag(float(np.mean(refiner.span)))))
    descent = refiner.start(Estimate(core, NetworkParams.flat(0, 1, 0), (), gain, clock))
    return descent.run_only(descent.index["voice 0"]["weights"], _DIRECT_STEPS)


def _instead_of_plain(candidate: Candidate) -> Iterator[Move]:
    """The first voices, if a plain model looks like an imitation of them."""
    refiner = candidate.refiner
    model = candidate.estimate.model(refiner.take.sample_rate)
    # A flanger that goes through zero drives a plain one's sweep against the end of its line.
    if model.is_comb and candidate.esr > _SEARCH_BOUND and model.control_range()[0] < _NO_DELAY_MS:
        yield _test_for_voices(refiner, _TEST_BOUND, with_delays=True)
    elif _beyond_one_filter(model, refiner) < _PULSE_FACTOR * candidate.esr:
        yield _test_for_voices(refiner, _TEST_BOUND, with_delays=False)


def _beyond_one_filter(model: Pedal, refiner: Refiner) -> float:
    """The share of a model's output that a fixed filter and one whose gain moves cannot give.

    A phaser or a short delay can come close to a harmonic tremolo, which is just those two.
    """
    dry, fs = refiner.take.dry[slice(*refiner.span)], refiner.take.sample_rate
    size = np.sqrt(np.mean(np.abs(fixed.frames_of(dry, _SPECTRUM_SIZE)) ** 2, axis=0))
    hz, controls = np.fft.rfftfreq(_SPECTRUM_SIZE, 1 / fs), np.linspace(*model.control_range(), 16)
    heard = size * pedal.transfer(model, hz, controls, fs)
    moving = np.nan_to_num(heard - heard.mean(0))
    rest = np.linalg.svd(np.c_[moving.real, moving.imag], compute_uv=False)[1:]
    return float(rest @ rest / (np.sum(np.abs(heard) ** 2) + 1e-300))


def _other_lfos(candidate: Candidate, core: VoicesFit) -> Iterator[Move]:
    """Wander; an LFO for each sweep; or one LFO for two whose rates have met."""
    estimate, bound = candidate.estimate, UNTESTED_SHARE * candidate.esr
    if not core.wanders:
        yield candidate.propose(
            "wander in the voices' LFOs", estimate.with_core(wanders=True), bound
        )
    elif estimate.steady_esr < 2 * candidate.esr:
        yield candidate.propose("steady LFOs", estimate.with_core(wanders=False), candidate.esr)
    if (
        len((apart := core.with_own_lfos()).lfos) > len(core.lfos)
        and len(apart.lfos) <= limits.VOICES
    ):
        yield candidate.propose("an LFO for each voice", estimate.replace(core=apart), bound)
    window = candidate.refiner.window()
    if len((shared := core.with_shared_lfos(window)).lfos) < len(core.lfos):
        yield candidate.propose("a shared LFO", estimate.replace(core=shared), candidate.esr)


def _residual(descent: Descent) -> VoicesResidual:
    assert isinstance(descent.problem, VoicesProblem)
    return VoicesResidual(descent.problem, descent.outcome)


def _start(descent: Descent, change: Change) -> Estimate:
    assert isinstance(descent.problem, VoicesProblem)
    return descent.problem.changed(change.core)


def _likeliest(changes: list[Change]) -> list[Change]:
    best, *rest = sorted(changes, key=lambda change: -change.share)
    least = max(_RIVAL_SHARE * best.share, 1 - _RIVAL_ERROR * (1 - best.share))
    return [best, *(change for change in rest if change.share > least)]


STRATEGY = Strategy(
    search, propose, problem=VoicesProblem, lock=voices_lock.steady, stereo=right_channel.models
)
