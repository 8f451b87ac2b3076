"""Scores a model on another take, re-locking only what differs from one recording to the next."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import soxr

from phaserjax import limits, metrics
from phaserjax.arrays import on_host
from phaserjax.engines import recurrence
from phaserjax.engines.host import playing
from phaserjax.engines.host.functions import SweptFunction
from phaserjax.engines.render import choose
from phaserjax.errors import PhaserError, check_integer
from phaserjax.fitting.faults import hum
from phaserjax.fitting.faults.repairs import Repairs
from phaserjax.fitting.locking import lock, relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome import resampling, verdict
from phaserjax.fitting.take import clock, intake
from phaserjax.fitting.take.clock import Clock
from phaserjax.metrics import esr
from phaserjax.model import checking, pedal, stability
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.pedal import Pedal

_RATE_POT_ROUNDS = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A model's score on a take. With steady LFOs, `model` renders what was scored, on the dry
    side's clock. Every ESR is a fraction, taken wherever both sides have audio.

    Attributes:
        esr: At the model's own gain, and with the wander followed if that was asked for.
        esr_interval: Where `esr` would lie 19 times in 20 on other such audio, from drawing the
            take's blocks anew. It does not cover another setting, or another day.
        steady_esr: The same of `model`, whose LFOs are steady.
        gain: The take's gain over the model's; negative if its polarity is the opposite.
        input_gain: For a model that responds to its level, how much hotter the pedal was driven
            than the dry side says. Otherwise 1.
        matched_esr: With those two gains applied.
        metrics: The other measures of `phaserjax.metrics`, by name, on what `esr` scores.
        rate_hz, phase: The take's LFO. The phase is in cycles, at the first dry sample.
        second_rate_hz, second_phase: The same for a second LFO; None without one.
        wander_cycles: The farthest that an LFO was followed from its steady rate.
        latency_samples, drift_ppm, warnings, corrections: As in `Result`.
    """

    esr: float
    rate_hz: float
    phase: float
    latency_samples: float
    drift_ppm: float
    warnings: tuple[str, ...]
    corrections: tuple[str, ...]
    gain: float = 1.0
    input_gain: float = 1.0
    matched_esr: float | None = None
    second_rate_hz: float | None = None
    second_phase: float | None = None
    wander_cycles: float = 0.0
    steady_esr: float | None = None
    esr_interval: tuple[float, float] | None = None
    metrics: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)
    # These are no fields, so that `dataclasses.asdict` still gives what JSON can hold.
    locked_model: dataclasses.InitVar[Any] = None
    scored_audio: dataclasses.InitVar[np.ndarray | None] = None
    locked_control: dataclasses.InitVar[np.ndarray | None] = None

    def __post_init__(self, locked_model: Any, scored_audio: Any, locked_control: Any) -> None:
        vars(self).update(_model=locked_model, _audio=scored_audio, _control=locked_control)

    @property
    def control(self) -> np.ndarray | None:
        """The sweep that was locked, at each dry sample and with any wander: what a function was
        given, or the first pedal's control. It is None for a model that has no one control."""
        return vars(self)["_control"]

    @property
    def model(self) -> Any:
        """The model with every LFO, and any pots, as they were locked. Its LFOs are steady. Of a
        function it is the `sweep`."""
        return vars(self)["_model"]

    @property
    def audio(self) -> np.ndarray:
        """What `esr` scores, on the wet side's clock and at its rate: (samples,), or (samples, 2)
        for a stereo pedal."""
        return vars(self)["_audio"]


@recurrence.off_mesh
def evaluate(
    model: Block | Callable[[np.ndarray, np.ndarray], Any],
    x: Any,
    y: Any,
    sample_rate: int | None = None,
    *,
    wet_sample_rate: int | None = None,
    dry_channel: int | None = None,
    wet_channel: int | None = None,
    engine: str | None = None,
    follow_wander: bool = False,
    pots: Mapping[str, Any] | None = None,
    sweep: Any = None,
) -> Evaluation:
    """Scores `model` on the dry and wet recordings `x` and `y`, taken as `fit` takes them.

    The latency and each LFO's rate and phase are re-locked, and with `follow_wander` its wander.
    A captured pedal is scored at `pots`. Its pot "rate_hz", unless it is given, follows the take.

    Args:
        model: A pedal, a board, a graph or an `nn.Layer`; or any function that takes audio and a
            sweep, both (samples,), to audio, such as a Flax network. It is called some hundred
            times, so compile it.
        x, y: The dry and wet recordings.
        sample_rate, wet_sample_rate: Of `x`, and of `y` if that differs, in Hz; by default the
            model's.
        dry_channel, wet_channel: The channel to use of each, counted from 0.
        engine: As for `render`.
        follow_wander: Whether each LFO's slow drift in phase is followed too.
        pots: A captured pedal's setting in this take.
        sweep: What a function's sweep comes from: a `blocks.Lfo`, or a pedal, whose control it then
            is. By default it is that of the first `nn.Layer` in the function.

    Returns:
        The errors, and the model as it was locked.

    Examples:
        >>> model = phaserjax.load("small-stone")
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 88_200)
        >>> scored = phaserjax.evaluate(model, dry, phaserjax.render(model, dry, rate_hz=1.5))
        >>> round(scored.rate_hz, 2), scored.esr < 1e-4
        (1.5, True)
    """
    playable = _playable(model, sweep)
    dry_rate, framing = choose(playable, sample_rate, engine, None)
    wet_rate = dry_rate if wet_sample_rate is None else wet_sample_rate
    wet_rate = check_integer("wet_sample_rate", wet_rate, *limits.SAMPLE_RATE_HZ)
    engine = "frames" if framing else "samples"
    if follow_wander and framing:
        raise PhaserError("Following wander needs the samples engine. Pass that engine too.")
    is_stereo = playable.is_stereo
    prepared = intake.prepare(x, y, dry_rate, wet_rate, dry_channel, wet_channel, stereo=is_stereo)
    intake.check_usable(take := prepared.take, "this take")
    playable = playable.with_pots(**pots or {})
    checking.check(getattr(playable, "sweeper", playable), take.sample_rate)
    if playable.lead and KNOB_PREFIX + RATE in playable.knobs and RATE not in (pots or {}):
        playable = _at_own_rate(playable, take, engine)
    take = _with_own_offset(playable, take)
    locked, hum_hz = _lock(on_host(playable), take, engine, follow_wander)

    take, playable = locked.take, locked.model
    takes = [take, *([prepared.right._replace(clock=take.clock)] if prepared.right else [])]
    valid, wet = np.array([t.valid() for t in takes]), np.array([t.aligned() for t in takes])
    own = np.array([locked._replace(input_gain=1.0).play(engine, c) for c in range(len(takes))])
    driven = own
    if locked.input_gain != 1:
        driven = np.array([locked.play(engine, c) for c in range(len(takes))])
    steady = own
    if locked.wanders:
        saved = locked._replace(input_gain=1.0, wanders=())
        steady = np.array([saved.play(engine, c) for c in range(len(takes))])
    wet, driven = (wet * valid).astype(float), driven * valid
    gain = float(np.sum(wet * driven) / (np.sum(driven**2, dtype=float) + 1e-300))
    errors = esr(wet, own * valid), esr(wet, gain * driven)

    found = Clock(take.clock.latency * dry_rate / take.sample_rate, take.clock.drift)
    lfos, lead = playable.lfos(), playable.lead
    if lead:  # Its sweep's come first, and its chain's are left out.
        lfos = [*zip(*lead.modulation()[:2]), *lfos[len(lead.lfos()) :]]
    first, second = [*lfos, (0.0, 0.0)][0], lfos[1] if lfos[1:] else None
    inverse = take.clock.inverse()
    audio = np.stack([clock.read(channel, inverse, len(take.wet)) for channel in own], axis=1)
    if prepared.wet_rate != take.sample_rate:
        audio = soxr.resample(audio, take.sample_rate, prepared.wet_rate)
    control = playing.control_of(playable, take.dry, take.sample_rate, locked.wander())
    if control is not None and dry_rate != take.sample_rate:
        seconds = np.arange(round(take.seconds * dry_rate)) / dry_rate
        control = np.interp(seconds * take.sample_rate, np.arange(len(control)), control)
    return Evaluation(
        locked_model=playable.sweep if isinstance(playable, SweptFunction) else playable,
        locked_control=None if control is None else control.astype(np.float32),
        scored_audio=audio[:, 0] if audio.shape[1] == 1 else audio,
        esr=errors[0],
        esr_interval=resampling.esr_interval(wet, own * valid, take.sample_rate),
        steady_esr=esr(wet, steady * valid),
        matched_esr=errors[1],
        metrics=metrics.report(wet, own * valid, take.sample_rate),
        gain=gain,
        input_gain=locked.input_gain,
        rate_hz=float(first[0]),
        phase=float(first[1]),
        second_rate_hz=float(second[0]) if second else None,
        second_phase=float(second[1]) if second else None,
        wander_cycles=max(
            (float(np.abs(wander).max()) for _, wander in locked.wanders), default=0.0
        ),
        latency_samples=found.latency,
        drift_ppm=1e6 * found.drift,
        warnings=(
            *verdict.of_evaluation(playable, *errors, gain, prepared.is_related),
            *prepared.warnings,
        ),
        corrections=(
            *prepared.corrections_of(take),
            *found.corrections(),
            *Repairs(hum_hz=hum_hz).describe(dry_rate, 0)[0],
        ),
    )


def _playable(model: Any, sweep: Any) -> Any:
    if callable(model) and not hasattr(model, "to_model"):
        return SweptFunction.of(model, sweep)
    if sweep is not None:
        raise PhaserError("sweep is for a function, and a model has its own. Leave it out.")
    return model.to_model() if callable(model) else model


def _at_own_rate(model: Any, take: clock.Take, engine: str) -> Any:
    """Returns the model with the rate pot at the take's rate. That pot may change the sweep too,
    and a wrong sweep may lock to a wrong rate, so the lock is tried from both ends of its range and
    the middle."""
    span, trials = model.knob_range(KNOB_PREFIX + RATE), []
    for start_hz in np.clip(np.geomspace(span[0], span[1], 3), *span):
        rate_hz = lock.roughly(model.with_pots(rate_hz=start_hz), take).model.rate_hz
        turned = model.with_pots(rate_hz=np.clip(rate_hz, *span))
        locked = lock.roughly(turned, take)
        output, wet = locked.play(engine) * locked.take.valid(), locked.take.aligned()
        trials.append((abs(output @ wet) / (np.linalg.norm(output) + 1e-30), locked))
    locked = max(trials, key=lambda trial: trial[0])[1]
    for _ in range(_RATE_POT_ROUNDS):  # A truer sweep gives a truer rate, and so on.
        locked = relock.refine(locked, engine)
        turned = model.with_pots(rate_hz=np.clip(locked.model.rate_hz, *span))
        locked = locked._replace(model=turned.with_lfo(0, *locked.model.lfos()[0]))
    return turned


def _with_own_offset(model: Block, take: clock.Take) -> clock.Take:
    """Returns the take with the wet side's DC offset put back, if the model makes most of it, as a
    drive can."""
    if not (take.wet_offset and any(part.chain for part in node.find(model, Pedal))):
        return take
    made = playing.play(model, take.dry, take.sample_rate).mean()
    return take.with_offset_toggled() if abs(made / take.wet_offset) > 0.5 else take


def _lock(
    model: Block, take: clock.Take, engine: str, follow_wander: bool
) -> tuple[Lock, float | None]:
    """The lock, on the take without hum, and the hum's frequency if it had any."""
    steady = locked = lock.locked(model, take, engine)
    if follow_wander and model.lfos():
        locked = relock.refine(relock.with_knots(steady), engine)
    take, wander, fs = locked.take, locked.wander(), take.sample_rate
    gain, stable = relock.best_gain(locked, engine), locked.model
    stable = pedal.with_pedals(
        stable, lambda x: stability.stabilised(x) if stability.instability(x) else x
    )

    def play(audio: np.ndarray, start: int) -> np.ndarray:
        offsets = None if wander is None else wander[:, start : start + len(audio)]
        return np.float32(gain) * playing.play(stable, audio, fs, offsets, start=start)

    clean, hum_hz = hum.remove(take, play)
    if hum_hz:
        locked = relock.refine(locked._replace(take=clean), engine)
    return relock.at_best_steady(locked, steady), hum_hz
