"""The rows of fits with no dry side. A model is scored against the true pair, which the fit never
sees, after the best fixed filter."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import phaserjax
from board import trial
from support import mixes, no_pedal, recordings, runner, scoring, textbook_phaser
from support.recordings import RATE_HZ
from support.textbook_pedals import Delay, Lfo, Tremolo

KINDS = ("phaser", "flanger", "chorus", "vibrato", "tremolo")
_SECONDS, _SEEDS, _SAME_RATE = 6, range(4), 0.01
_REAL = {
    "SS-A": "phaser",
    "SS-B": "phaser",
    "SS-D": "phaser",
    "SV-1-A": "chorus",
    "BF-2-A": "flanger",
}
_DRY_FILES = {
    **{f"clip{n}": f"modulation_fx/input_clip{n}_input.wav" for n in (0, 1, 4)},
    "guitar-80s": "ddsp-phaser/dry/full_input_dry.mp3",
    "guitar-24s": "ddsp-phaser-lossless/dry/test1_input_dry.wav",
    "chirps": "ddsp-phaser-lossless/dry/train_input_dry.wav",
    **{f"phase-90-{n}": f"mxrphase90/example{n}.wav" for n in (1, 2)},
    **{f"tape-{n}": f"neural-tape-modeling/{n}_input.wav" for n in (52, 84)},
    "juno": "juno60/I_dry.flac",
    **{f"note-{n}": f"egfxset/{n}_egfx_dry.wav" for n in (6, 8, 10)},
    **{name: f"others/{name}_dry.flac" for name in ("tremolo_reverb", "auto_wah")},
}


class Case(NamedTuple):
    """`heard` is what the fit is given, and `effect` is "none" if that has no pedal."""

    dry: np.ndarray
    wet: np.ndarray
    heard: np.ndarray
    effect: str
    rate_hz: float | None = None


def real(setting: str, number: int, spoil: Callable = lambda wet, _: wet) -> Case:
    dry, wet = recordings.clip(setting, number)
    return Case(dry, wet, spoil(wet, RATE_HZ), _REAL[setting])


def random_pedal(kind: str, seed: int) -> Case:
    """At the settings of a usual pedal, on some of the 80 s of guitar."""
    rng = np.random.default_rng([40, KINDS.index(kind), seed])
    guitar = recordings.read(_DRY_FILES["guitar-80s"])
    dry = 10 * guitar[rng.integers(len(guitar) - _SECONDS * RATE_HZ) :][: _SECONDS * RATE_HZ]

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    rate_hz = between(
        *{"flanger": (0.25, 1.5), "vibrato": (3, 7), "tremolo": (2, 9)}.get(kind, (0.3, 3))
    )
    lfo = Lfo(rate_hz, rng.random(), str(rng.choice(["sine", "triangle"])))
    if kind == "phaser":
        sweep = {"centre_hz": between(450, 1_200), "octaves": rng.uniform(1.5, 3.5)}
        ratios, feedback = (1.0,) * rng.choice([2, 4, 4, 6, 8]), rng.uniform(0, 0.6)
        pedal = textbook_phaser.Pedal(*lfo[:3], **sweep, ratios=ratios, feedback=feedback)
        wet = textbook_phaser.play(pedal, dry, RATE_HZ)
    else:
        wet = {
            "flanger": Delay(lfo, between(0.5, 2), between(1.5, 5), rng.uniform(0.3, 0.7)),
            "chorus": Delay(lfo, between(7, 20), min(between(1.5, 6), 5 / rate_hz), 0.0),
            "vibrato": Delay(lfo._replace(shape="sine"), 2.0, between(0.5, 2), 0.0, 1.0),
            "tremolo": Tremolo(lfo, rng.uniform(0.4, 0.95)),
        }[kind].play(dry, RATE_HZ)
    return Case(dry, wet, wet, kind, rate_hz)


def dry_file(name: str) -> Case:
    """A single note gets the silence after it that makes it long enough."""
    audio = recordings.read(_DRY_FILES[name])
    audio = audio.reshape(len(audio), -1)[:, 0]
    return Case(*[np.pad(audio, (0, max(2 * RATE_HZ - len(audio), 0)))] * 3, "none")


def no_pedal_sound(name: str) -> Case:
    return Case(*[no_pedal.sound(name, _SECONDS, RATE_HZ)] * 3, "none")


def _run(make: Callable[..., Case], arguments: tuple, folder: Path) -> runner.Row:
    case = make(*arguments)
    result = runner.fit(None, case.heard, folder)
    row = {"effect": "none", "structure": "", "warnings": [], "renders": 0}
    if result.is_identified:
        row = trial.describe(result.model, result.warnings, ())
    if case.rate_hz and abs(row.get("rate_hz", case.rate_hz) / case.rate_hz - 1) > _SAME_RATE:
        row["effect"] += " at a wrong rate"
    played = phaserjax.render(result.model, case.dry, RATE_HZ)
    return row | {
        "esr_percent": 100 * scoring.esr_at_best_tone(case.wet, played),
        "no_model_percent": 100 * scoring.esr_at_best_tone(case.wet, case.dry),
        "confidence": result.confidence,
        "true_effect": case.effect,
    }


def rows() -> dict[str, trial.Row]:
    cases: dict[str, tuple] = {f"{k}-{n}": (real, k, n) for k in _REAL for n in (0, 1)}
    cases["SS-B-0-compressed"] = real, "SS-B", 0, mixes.compressed_in_a_room
    cases["SS-B-0-band"] = real, "SS-B", 0, mixes.in_a_band
    cases |= {f"random-{k}-{seed}": (random_pedal, k, seed) for k in KINDS for seed in _SEEDS}
    cases |= {f"dry-{name}": (dry_file, name) for name in _DRY_FILES}
    cases |= {f"dry-{name}": (no_pedal_sound, name) for name in no_pedal.NAMES}
    return {f"wet/{k}": functools.partial(_run, own[0], own[1:]) for k, own in cases.items()}
