"""A capture from end to end: each take alone, then all together, and then the verdict."""

import collections
import concurrent.futures
import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.arrays import as_audio
from phaserjax.config import Config
from phaserjax.engines import recurrence
from phaserjax.engines.host import playing
from phaserjax.errors import PhaserError
from phaserjax.fitting.capture import any_kind, dials, joining
from phaserjax.fitting.capture.findings import Capture, CapturedTake, guessed_tapers
from phaserjax.fitting.capture.joint import FLOOR
from phaserjax.fitting.capture.quantities import Single
from phaserjax.fitting.capture.tapers import Recorded
from phaserjax.fitting.locking import relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Audio, Result
from phaserjax.fitting.outcome.verdict import POOR_ESR
from phaserjax.fitting.recipes import pipeline
from phaserjax.fitting.running.job import Job
from phaserjax.machine import resources
from phaserjax.model.controls import markings
from phaserjax.model.controls.pots import RATE
from phaserjax.model.pedal import Pedal
from phaserjax.wording import percent

# A take that the others' circuit leaves this many times worse than its own does is another pedal's.
_FOREIGN_FACTOR = 5.0
_CLOSE_FACTOR, _CLOSE_ESR = 3.0, 2e-3  # Within either, the joint model is as good as the single.
_MOST_STRUCTURES = 2
_RATE_MISS = 1.1


class Recording(NamedTuple):
    """One take as it was given. `skipped_seconds` of its files came before `dry` and `wet`."""

    name: str
    dry: Any
    wet: Any
    setting: Mapping[str, Any]
    config: Config
    skipped_seconds: float = 0.0


class _Alone(NamedTuple):
    recording: Recording
    result: Result
    single: Single

    @property
    def circuit(self) -> tuple[str, int | None, bool]:
        summary = self.result.summary()
        return self.single.model.CORE, summary["stages"], summary["follows_envelope"]

    @property
    def is_usable(self) -> bool:
        return self.result.is_identified and not self.single.estimate.is_free

    @property
    def parts(self) -> int:
        """How many there are in series."""
        return len(self.single.model.parts()) + len(self.result.summary()["chain"])


def capture(recordings: Sequence[Recording], pots: Sequence[str], job: Job) -> Capture:
    """Raises `KeyboardInterrupt` if the job is stopped, once its checkpoint is written."""
    _check(recordings, pots)
    job.begin(_fingerprint(recordings, pots))
    alone = _fit_each(recordings, job, "alone")
    reference = _reference(alone)
    alike, locks, first = _on_one_circuit(alone, reference, job), None, 0
    if alike is None:
        first, locks = _on_one_structure(alone, reference, pots, job)
    alone = alike or alone
    models = [own.model for own in locks] if locks else [a.single.model for a in alone]
    columns = [
        dials.of_column(pot, {r.name: _value(r, m, pot) for r, m in zip(recordings, models)})
        for pot in pots
    ]
    recorded = Recorded(
        [dial for dial, _ in columns], np.array([values for _, values in columns]).T
    )
    if locks:
        joined = any_kind.join(locks, first, recorded, job)
    else:
        joined = joining.join([a.single for a in alone], reference.single, recorded, job)
    if not job.finish():
        raise KeyboardInterrupt
    takes, locked = [], []
    for i, (a, values) in enumerate(zip(alone, recorded.settings)):
        setting = {dial.name: dial.shown(value) for dial, value in zip(recorded.dials, values)}
        lock = relock.at_best_steady(joined.locks[i].with_model(joined.model.with_pots(**setting)))
        esrs = (
            joined.esrs[i],
            a.single.esr,
            joined.left_out_esrs[i],
            lock._replace(wanders=()).esr(),
        )
        takes.append(CapturedTake(a.recording.name, setting, *map(float, esrs)))
        locked.append(_locked(lock))
    assert joined.model.pots
    return Capture(
        model=joined.model,
        takes=tuple(takes),
        guessed_tapers=guessed_tapers(joined.model.pots, recorded),
        next_setting=dials.least_known(*recorded),
        warnings=tuple(_warnings(alone, takes, joined)),
        decisions=joined.decisions,
        locked=tuple(locked),
    )


def _locked(lock: Lock) -> tuple[Pedal, Audio]:
    """The captured pedal with one take's timing, and how it then plays that take."""
    model, take, wander = lock.model, lock.take, lock.wander()
    valid, fs = take.valid(), take.sample_rate
    cycles = model.phase + model.rate_hz / fs * np.arange(len(valid))
    sides = take.dry, take.aligned(), playing.play(model, take.dry, fs, wander)
    dry, wet, played = (side * valid for side in sides)
    return model, Audio(dry, wet, played, cycles if wander is None else cycles + wander[0])


def _check(recordings: Sequence[Recording], pots: Sequence[str]) -> None:
    if len({r.name for r in recordings}) < len(recordings):
        raise PhaserError("Two takes have the same name. Give each its own.")
    dials.check(pots, {r.name: r.setting for r in recordings})
    for r in recordings:
        if r.config.recipe != "auto":
            raise PhaserError(
                f"The take {r.name!r:.60} asks for the paper recipe. Capture needs auto."
            )
    if len({r.config.sample_rate for r in recordings}) > 1:
        raise PhaserError("The takes have different sample rates. Convert them all to one.")


def _fingerprint(recordings: Sequence[Recording], pots: Sequence[str]) -> dict[str, Any]:
    audio, table = hashlib.sha256(), hashlib.sha256()
    for r in recordings:
        for side in (r.dry, r.wet):
            audio.update(as_audio(side, f"The take {r.name!r:.60}").tobytes())
        setting = [_as_hashed(r.setting.get(pot)) for pot in pots]
        fields = ", ".join(f"{k}={v!r}" for k, v in pipeline.recorded_settings(r.config).items())
        table.update(f"[{setting}, Config({fields})]".encode())  # Released checkpoints hash this.
    return {"audio": audio.hexdigest(), "pots": list(pots), "table": table.hexdigest()[:12]}


def _as_hashed(setting: Any) -> str:
    """A checkpoint of version 3 has a percentage as its bare number."""
    marking = markings.read(setting) if isinstance(setting, str) else None
    return str(marking.number if marking and marking.unit == "%" else setting)


def _fit_each(recordings: Sequence[Recording], job: Job, stage: str) -> list[_Alone]:
    """Side by side, in threads, which share their compiled programs."""

    @recurrence.off_mesh
    def fit(r: Recording) -> _Alone:
        part = job.part(f"{stage}{hashlib.sha256(r.name.encode(errors='replace')).hexdigest()[:8]}")
        cfg = dataclasses.replace(r.config, holdout_seconds=0.0)
        try:
            result, fitted = pipeline.fit(
                r.dry, r.wet, cfg, part, r.skipped_seconds, needs_pedal=True
            )
        except PhaserError as error:
            raise PhaserError(f"In the take {r.name!r:.60}: {error}") from error
        assert fitted.estimate
        return _Alone(r, result, Single(fitted.take, result.model, fitted.estimate, result.esr))

    alone = []
    job.report("fit each take", 0, len(recordings))
    with concurrent.futures.ThreadPoolExecutor(
        min(resources.core_count(), len(recordings))
    ) as pool:
        for one in pool.map(fit, recordings):
            alone.append(one)
            job.report("fit each take", len(alone), len(recordings), one.single.esr)
    if job.should_stop():
        job.finish()
        raise KeyboardInterrupt
    return alone


def _reference(alone: list[_Alone]) -> _Alone:
    """Returns, of the takes with the commonest circuit among them, the one that shows most of
    it."""
    usable = [a for a in alone if a.is_usable]
    if not usable:
        raise PhaserError(
            f"No take fits alone, so none can be joined. {alone[0].result.warnings[0]}"
        )
    # With a pot at one end a take may hide a part, so a board or a chain counts before a vote.
    most = max(a.parts for a in usable)
    usable = [a for a in usable if a.parts == most]
    votes = collections.Counter(a.circuit for a in usable)
    circuit = max(
        votes, key=lambda own: (votes[own], not registry.model_class(own[0]).HAS_ONE_CONTROL)
    )
    return max(
        (a for a in usable if a.circuit == circuit),
        key=lambda a: (
            len(a.single.estimate.sources),
            round(abs(a.single.model.feedback), 1),
            -a.single.esr,
        ),
    )


def _on_one_circuit(alone: list[_Alone], reference: _Alone, job: Job) -> list[_Alone] | None:
    """The takes with the reference's circuit, if that is one pedal with one control and they can
    all have it. With a pot at one end a pedal may pass for another kind, and is fitted again."""
    circuit, effect = reference.circuit, reference.single.model.effect
    if reference.parts > 1 or not reference.single.model.HAS_ONE_CONTROL:
        return None

    def is_odd(a: _Alone) -> bool:
        return a.circuit != circuit or a.single.estimate.is_free or a.parts > 1

    odd = list(filter(is_odd, alone))
    asked = effect if registry.EFFECTS.get(effect) == circuit[0] else registry.effect_of(circuit[0])
    recordings = [
        a.recording._replace(
            config=dataclasses.replace(a.recording.config, effect=asked, stages=circuit[1])
        )
        for a in odd
    ]
    again = _fit_each(recordings, job, "again") if odd else []
    for before, after in zip(odd, again):
        if _is_foreign(before, after.single.esr) or is_odd(after) or not after.result.is_identified:
            return None
    refitted = {a.recording.name: a for a in again}
    return [refitted.get(a.recording.name, a) for a in alone]


def _on_one_structure(
    alone: list[_Alone], reference: _Alone, pots: Sequence[str], job: Job
) -> tuple[int, list[Lock]]:
    """One take's number, and its whole model refined on each take. Of the structures that have the
    reference's circuit the commonest is tried first, or the smallest."""
    singles, columns = [a.single for a in alone], [np.zeros((len(alone), 0))]
    for pot in (pot for pot in pots if pot != RATE):
        dial, values = dials.of_column(
            pot, {a.recording.name: a.recording.setting[pot] for a in alone}
        )
        powers = range(1, len(dial.positions)) if dial.positions else [1]
        columns.append(np.array([dial.factor(np.array(values), power) for power in powers]).T)
    by_structure = collections.defaultdict(list)
    for i, a in sorted(enumerate(alone), key=lambda item: item[1].single.esr):
        if (a.circuit, a.parts) == (reference.circuit, reference.parts) and a.is_usable:
            by_structure[any_kind.shapes_of(a.single.model)].append(i)
    tried = []
    for _, numbers in sorted(by_structure.items(), key=lambda item: (-len(item[1]), len(item[0])))[
        :_MOST_STRUCTURES
    ]:
        tried.append((numbers[0], any_kind.fit_each(singles, numbers[0], np.hstack(columns), job)))
        if all(map(any_kind.is_close, singles, tried[-1][1])):
            break
    first, locks = min(tried, key=lambda own: sum(np.log(lock.esr() + FLOOR) for lock in own[1]))
    for a, lock in zip(alone, locks):
        is_lost = not a.result.is_identified and lock.esr() > POOR_ESR
        if (is_lost or _is_foreign(a, lock.esr())) and not job.should_stop():
            own = f"a {a.single.model.effect} of its own"
            seems = own if a.is_usable else "no pedal that fits"
            raise PhaserError(
                f"The take {a.recording.name!r:.60} seems to be from another pedal: the rest are "
                f"one {reference.single.model.effect}, and it is {seems}. Take it out, or check "
                "its files."
            )
    return first, locks


def _is_foreign(alone: _Alone, esr: float) -> bool:
    """Whether the others' structure, which leaves `esr` of a take, is not that take's."""
    return esr > max(POOR_ESR / 3, _FOREIGN_FACTOR * alone.single.esr)


def _value(recording: Recording, model: Pedal, pot: str) -> Any:
    if pot != RATE:
        return recording.setting[pot]
    if not model.has_lfo:
        raise PhaserError(
            f"This pedal has no LFO, so it has no {RATE}. Leave that out of the pots."
        )
    return model.rate_hz


def _warnings(
    alone: list[_Alone], takes: Sequence[CapturedTake], joined: joining.Joined
) -> list[str]:
    warnings = []
    for a, take in zip(alone, takes):
        name = f"The take {take.name!r:.60}"
        if a.result.cause:
            warnings.append(f"{name} fits poorly even alone. {a.result.warnings[0]}")
        elif take.esr > max(_CLOSE_ESR, _CLOSE_FACTOR * take.single_esr):
            warnings.append(
                f"{name} does not agree with the rest: it leaves {percent(take.esr)}, and "
                f"{percent(take.single_esr)} alone. It may be from another pedal or at another "
                "level, its setting may be wrong, or a pot that was not named may have moved."
            )
        elif verdict.is_far_worse(take.steady_esr, take.esr):
            warnings.append(
                f"{name} has an LFO that wanders. The saved model's is steady, and leaves "
                f"{percent(take.steady_esr)} of it, against {percent(take.esr)} with that followed."
            )
    expected = np.array([joined.model.with_pots(**take.setting).rate_hz for take in takes])
    if len(joined.rates_hz) and np.abs(np.log(expected / joined.rates_hz)).max() > np.log(
        _RATE_MISS
    ):
        warnings.append(
            f"The takes' rates differ, and no pot explains that. Add {RATE} to the pots."
        )
    return warnings
