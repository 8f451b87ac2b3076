"""What could be added to a fit of voices, or taken from it, as told by its residual."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.cores.voices.learning import trajectories
from phaserjax.cores.voices.learning.trajectories import Trajectory
from phaserjax.cores.voices.learning.voice_params import (
    SINE,
    STILL,
    TERMS,
    TRIANGLE,
    SweepParams,
    VoiceParams,
)
from phaserjax.cores.voices.learning.voices_fit import VoicesFit
from phaserjax.cores.voices.learning.voices_problem import VoicesOutcome, VoicesProblem
from phaserjax.model import bank
from phaserjax.model.waves import Wave

_MOST_TRAJECTORIES = 5
# A trajectory follows a filter's peak, and a causal filter starts before that. So each of these
# earlier starts is taken while it removes that much more of the error.
_LEADS_MS, _LEAD_FACTOR = (0.1, 0.25, 0.5, 1.0), 1.01
_COPY_FACTOR = 1.15  # On the error that is left, for each further voice in one change.
_BIN_SECONDS = 0.008  # Products with the residual are added up over this long.
_LEAST_CYCLES = 0.8  # In the take, of a rate that is looked for.
_LEAST_SHARE = 0.1  # Of the largest share that one voice gains by an LFO, for another to get it.
_MOST_SWEEPS = 2  # Of one voice.
_RIDGE = 1e-4  # Of the mean of the diagonal, in linear fits.


class Change(NamedTuple):
    """Other voices, and the share of the error that a linear fit says they remove."""

    share: float
    label: str
    core: VoicesFit


class VoicesResidual:
    """What some voices leave of a take, and the changes that it points to."""

    def __init__(self, problem: VoicesProblem, outcome: VoicesOutcome) -> None:
        self._problem, self._outcome, self._core = problem, outcome, outcome.core
        self._energy = outcome.error * problem.energy + 1e-30
        self._columns = np.concatenate([problem.by_weights(p) for p in outcome.played])
        self._gram = (self._columns @ self._columns.T).astype(float)

    def delayed_voices(self) -> list[Change]:
        """Voices along each of the likeliest trajectories of delay, the best first."""
        start, dry, unexplained = self._problem.unexplained(self._outcome)
        fs, known_hz = self._problem.window.sample_rate, [lfo.rate_hz for lfo in self._core.lfos]
        still, moving = trajectories.find(dry, unexplained, fs, known_hz)
        found = [*still, *_distinct(moving)[:_MOST_TRAJECTORIES]]
        found = [
            t._replace(phase=t.phase - t.rate_hz * start / fs)
            for t in found
            if len(self._core.voices) + t.copies <= limits.VOICES
        ]
        tried = sorted(((self._along(t), t) for t in found), key=lambda pair: -pair[0].share)
        best, trajectory = tried[0]
        for lead_ms in _LEADS_MS:
            earlier = self._along(trajectory._replace(centre_ms=trajectory.centre_ms - lead_ms))
            if earlier.share < _LEAD_FACTOR * best.share:
                break
            best = earlier
        return [best, *(change for change, _ in tried[1:])]

    def pulsing_voice(self) -> Change:
        """A voice with no delay, whose level swings about zero: what a tremolo of bands adds."""
        rate_hz, phasors, gram = self._demodulate(self._columns_of(self._core, [VoiceParams(0.0)]))
        # All bands swing in one phase, or in its opposite.
        phase = float(np.angle(phasors @ gram @ phasors) / (4 * np.pi))
        core, number, offset = self._core.placed(rate_hz, phase, self._problem.window)
        voice = VoiceParams(
            0.0, 0.0, sweeps=(SweepParams(number, offset, level=SINE),), is_direct=True
        )
        return self._with(core, [voice], f"a voice whose level swings at {rate_hz:.3f} Hz")

    def further_sweep(self) -> Change:
        """One more LFO on the delays and levels of the voices that there are."""
        signals = np.concatenate([self._problem.slopes(p) for p in self._outcome.played])
        rate_hz, phasors, gram = self._demodulate(signals)
        shares = (np.abs(phasors) ** 2 * np.diag(gram)).reshape(-1, 2).sum(1) / (2 * self._energy)
        core, voices, share = self._core, list(self._core.voices), 0.0
        for j in np.flatnonzero(shares > _LEAST_SHARE * shares.max()):
            by_delay, sweeps = phasors[2 * j], {sweep.lfo: sweep for sweep in voices[j].sweeps}
            core, number, offset = core.placed(
                rate_hz, np.angle(-by_delay) / (2 * np.pi), self._problem.window
            )
            if number in sweeps:
                delay_ms = np.pad(own := sweeps[number].delay_ms, (0, TERMS - len(own)))
                sweeps[number] = sweeps[number]._replace(delay_ms=delay_ms)
            elif len(sweeps) < _MOST_SWEEPS:
                sweeps[number] = SweepParams(number, offset, 0.5, abs(by_delay) * SINE, 0 * SINE)
            else:
                continue
            voices[j] = voices[j]._replace(sweeps=tuple(sweeps.values()), is_direct=False)
            share += shares[j]
        return Change(share, f"a further sweep at {rate_hz:.3f} Hz", core.with_voices(voices))

    def fewer_voices(self) -> Iterator[Change]:
        """Each voice dropped in turn, with the others' filters making up for it."""
        voices, moments = self._core.voices, -(self._columns @ self._outcome.residual).astype(float)
        weights = np.concatenate([voice.with_filter().weights for voice in voices])
        for j in range(len(voices) if voices[1:] else 0):
            kept = np.arange(len(weights)) // bank.SIZE != j
            steps = np.where(kept, 0, -weights)
            pull = (moments - self._gram @ steps)[kept]
            steps[kept] = np.linalg.solve(_ridged(self._gram[kept][:, kept]), pull)
            rest = _stepped(voices, steps)
            share = float((2 * moments - self._gram @ steps) @ steps / self._energy)
            yield Change(
                share,
                f"no voice {j + 1} of {len(voices)}",
                self._core.with_voices(rest[:j] + rest[j + 1 :]),
            )

    def _along(self, t: Trajectory) -> Change:
        voice = VoiceParams(t.centre_ms - self._core.direct_ms)
        if not t.depth_ms:
            label = f"a fixed voice at {voice.delay_ms:.2f} ms"
            return self._with(self._core, [self._gated(voice)], label)
        core, number, offset = self._core.placed(t.rate_hz, t.phase, self._problem.window)
        shape = np.multiply(t.depth_ms, TRIANGLE if t.is_triangle else SINE)
        voices = [
            voice._replace(
                sweeps=(SweepParams(number, offset + i / t.copies, 0.5, shape, 0 * shape),)
            )
            for i in range(t.copies)
        ]
        count = f"{t.copies} voices" if t.copies > 1 else "a voice"
        label = f"{count} at {voice.delay_ms:.2f} ± {t.depth_ms:.2f} ms and {t.rate_hz:.3f} Hz"
        change = self._with(core, voices, label)
        return change._replace(share=1 - (1 - change.share) * _COPY_FACTOR ** (t.copies - 1))

    def _gated(self, voice: VoiceParams) -> VoiceParams:
        """A fixed voice, with the level that the LFOs seem to give it. A reflection's follows
        them, and so does that of a tap which is switched in at one end of a sweep."""
        known = {s.lfo: s for other in self._core.voices for s in other.sweeps}
        sweeps, cycles = list(known.values())[:_MOST_SWEEPS], self._outcome.cycles
        terms = [Wave(s.skew, None).basis(cycles[s.lfo] + s.offset).T[1:] for s in sweeps]
        signal = self._columns_of(self._core, [voice], 1)
        columns = np.concatenate([signal, *(own * signal for own in terms)]).astype(float)
        level = np.linalg.solve(_ridged(columns @ columns.T), -columns @ self._outcome.residual)
        shapes = level[1:].reshape(-1, TERMS)
        sweeps = [s._replace(delay_ms=STILL, level=shape) for s, shape in zip(sweeps, shapes)]
        return voice._replace(level=level[0]).with_sweeps(sweeps).normalised()

    def _with(self, core: VoicesFit, added: list[VoiceParams], label: str) -> Change:
        """Returns the change to a core with more voices, and every filter's weights solved for
        afresh."""
        new = self._columns_of(core, added)
        between = self._columns @ new.T
        gram = np.block([[self._gram, between], [between.T, new @ new.T]])
        moments = -np.r_[self._columns @ self._outcome.residual, new @ self._outcome.residual]
        steps = np.linalg.solve(_ridged(gram), moments)
        voices = [*core.voices, *(voice._replace(weights=np.zeros(1)) for voice in added)]
        share = float((2 * moments - gram @ steps) @ steps / self._energy)
        return Change(share, label, core.with_voices(_stepped(voices, steps)))

    def _columns_of(
        self, core: VoicesFit, voices: list[VoiceParams], count: int = bank.SIZE
    ) -> np.ndarray:
        """The residual's derivatives by these voices' first weights."""
        problem, excerpt = self._problem, self._problem.excerpt
        played = problem.play(core.replace(voices=tuple(voices)), excerpt.fitted)[1]
        return np.concatenate([problem.by_weights(p, count) for p in played])

    def _demodulate(self, signals: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The rate at which swinging the signals' gains would cut the error most.

        Args:
            signals: (signals, points).

        Returns:
            The rate in Hz; each signal's phasor p, for a gain of Re(p·exp(2πi·rate·t)); and the
            signals' Gram matrix.
        """
        window = self._problem.window
        width = _BIN_SECONDS * window.sample_rate
        bins = ((self._problem.excerpt.fitted.n - window.start) / width).astype(int)
        binned = np.array([np.bincount(bins, -self._outcome.residual * s) for s in signals])
        size = 8 << binned.shape[1].bit_length()
        hz, fastest_hz = np.fft.rfftfreq(size, _BIN_SECONDS), limits.SEARCH_RATE_HZ[1]
        slowest_hz = _LEAST_CYCLES * window.sample_rate / (2 * window.half)
        tried = (hz > slowest_hz) & (hz < fastest_hz)
        moments, gram = np.fft.rfft(binned, size)[:, tried], (signals @ signals.T).astype(float)
        scale = 1 / np.sqrt(np.diag(gram) + 1e-30)[:, None]
        phasors = 2 * scale * (np.linalg.inv(_ridged(scale * gram * scale.T)) @ (scale * moments))
        best = np.sum(moments.conj() * phasors, axis=0).real.argmax()
        rate_hz, seconds = float(hz[tried][best]), (window.start + width / 2) / window.sample_rate
        return rate_hz, phasors[:, best] * np.exp(-2j * np.pi * rate_hz * seconds), gram


def _distinct(found: list[Trajectory]) -> list[Trajectory]:
    return [t for i, t in enumerate(found) if not any(map(t.is_like, found[:i]))]


def _stepped(voices: Sequence[VoiceParams], steps: np.ndarray) -> list[VoiceParams]:
    rows = steps.reshape(-1, bank.SIZE)
    return [v._replace(weights=v.with_filter().weights + row) for v, row in zip(voices, rows)]


def _ridged(gram: np.ndarray) -> np.ndarray:
    return gram + (_RIDGE * np.diag(gram).mean() + 1e-30) * np.eye(len(gram))
