"""The rows that need no recordings: textbook pedals, other software, and takes spoiled on purpose.

No pedal here shares code with the engines.
"""

import numpy as np

import causes
import random_pedals
import random_phasers
from board.trial import Row, Trial, row, running_free
from phaserjax import signals
from support import others_effects, textbook_boards, textbook_pedals, textbook_phaser
from support.recordings import RATE_HZ
from support.textbook_pedals import AnalogPhaser, AutoWah, Delay, Lfo, Tremolo

_PLAIN_SEEDS, _WIDER_SEEDS, _NOTE_SEEDS = range(3), range(2), range(3)
_NOTE_SECONDS, _NOTE_HELD_OUT_SECONDS = 2.0, 0.5
_NOTE_KINDS = "phaser", "flanger", "chorus", "tremolo", "wah"
_FAULT_SECONDS, BOARD_SEED = 4.0, 2


def random_pedal(kind: str, seed: int) -> Trial:
    _, dry, wet = random_pedals.take(kind, seed)
    seconds = len(dry) / RATE_HZ - random_pedals.seconds(kind)[1]
    return running_free(dry, wet, seconds, random_pedals.effect_of(kind))


def random_phaser(seed: int) -> Trial:
    _, dry, wet = random_phasers.take(seed)
    return running_free(dry, wet, len(dry) / RATE_HZ - 1, "phaser")


def two_lfos(seed: int) -> Trial:
    """A chorus under a slow LFO and a fast one."""
    rng, dry = np.random.default_rng([31, seed]), signals.guitar(7, RATE_HZ, seed)
    slow = Lfo(rng.uniform(0.3, 1), rng.random(), "triangle")
    fast_ms = rng.uniform(0.1, 0.5) * Lfo(rng.uniform(3, 7), rng.random()).at(len(dry), RATE_HZ)
    wet = Delay(slow, rng.uniform(5, 12), rng.uniform(1, 3)).play(dry, RATE_HZ, fast_ms)
    return running_free(dry, _with_noise(wet, rng), 5.5, "chorus")


def single_note(kind: str, seed: int) -> Trial:
    """One plucked string, whose few partials tell little of a response."""
    rng = np.random.default_rng([_NOTE_KINDS.index(kind), seed])
    dry = _pluck(82.4 * 2 ** rng.uniform(0, 2.3), rng)
    lfo = Lfo(rng.uniform(1, 3), rng.random(), str(rng.choice(["sine", "triangle"])))
    if kind == "phaser":
        ratios = (1.0,) * (2 + 2 * (seed % 3))
        pedal = textbook_phaser.Pedal(*lfo[:3], ratios=ratios, feedback=rng.uniform(0, 0.5))
        wet = textbook_phaser.play(pedal, dry, RATE_HZ)
    elif kind == "wah":
        wet = AutoWah(octaves=2).play(dry, RATE_HZ, lfo.at(len(dry), RATE_HZ))
    else:
        wet = {
            "flanger": Delay(lfo, rng.uniform(0.5, 2), rng.uniform(1, 3), rng.uniform(0.2, 0.7)),
            "chorus": Delay(lfo, rng.uniform(6, 15), rng.uniform(1, 3)),
            "tremolo": Tremolo(lfo._replace(rate_hz=3 * lfo.rate_hz)),
        }[kind].play(dry, RATE_HZ)
    return running_free(dry, _with_noise(wet, rng), _NOTE_SECONDS, kind)


def software(name: str, seconds: float, held_out_seconds: float) -> Trial:
    effect = (others_effects.EFFECTS | others_effects.WIDER_EFFECTS)[name]
    dry = signals.guitar(seconds + held_out_seconds, RATE_HZ)
    return running_free(dry, effect.play(dry, RATE_HZ), seconds, effect.kind)


def spoiled(cause: str) -> Trial:
    """With something else in the chain, which the score includes."""
    seed = causes.CAUSES.index(cause)
    dry, _, wet = causes.take(cause, seed, _FAULT_SECONDS + 1.5)
    effect = "ensemble" if cause == "voices" else "chorus" if seed % 2 else "phaser"
    return running_free(dry, wet, _FAULT_SECONDS, effect)


def faulty(fault: str, effect: str) -> Trial:
    """Fitted on a take with a fault of the recording, and scored on clean audio after it."""
    rng, dry = np.random.default_rng(0), signals.guitar(_FAULT_SECONDS + 1.5, RATE_HZ, 7)
    pedal = {"phaser": AnalogPhaser(feedback=0.4), "flanger": Delay(Lfo(0.9), feedback=0.5)}[effect]
    trial = running_free(dry, _with_noise(pedal.play(dry, RATE_HZ), rng), _FAULT_SECONDS, effect)
    x, y = trial.fitted
    seconds = np.arange(len(y)) / RATE_HZ
    wet = {
        "dropout": np.delete(y, slice(2 * RATE_HZ, 2 * RATE_HZ + 96)),
        "on-late": np.where(seconds < 1, x, y),
        "off-early": np.where(seconds > 2.8, x, y),
        "fade": y * np.minimum(1, seconds[::-1]),
        "hum": y + 0.1 * y.std() * np.sin(2 * np.pi * 50 * seconds),
    }[fault]
    return trial._replace(fitted=(x, wet))


def board(kind: str, seed: int) -> Trial:
    """Its first pedal gives it its name."""
    dry = signals.guitar(12, RATE_HZ, seed)
    wet = textbook_boards.random_board(kind, seed).play(dry, RATE_HZ)
    effect = kind.removeprefix("drive+").partition("+")[0]
    return running_free(dry, _with_noise(wet, np.random.default_rng(seed)), 8.0, effect)


def quick(core: str) -> Trial:
    """A short take for each core."""
    kind, seed = {
        "all-pass": ("envelope-phaser", 1_001),
        "delay": ("vibrato", 1_001),
        "gain": ("tremolo", 1_001),
        "resonator": ("auto-wah", 1_001),
        "biquads": ("uni-vibe", 0),
        "voices": ("harmonic-tremolo", 0),
    }[core]
    _, dry, wet = random_pedals.take(kind, seed)
    return running_free(dry[: 4 * RATE_HZ], wet, 3.0, random_pedals.effect_of(kind))


def _pluck(pitch_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Partials that are a little sharp, as a stiff string's are, and a short click of the pick."""
    time = np.arange(round((_NOTE_SECONDS + _NOTE_HELD_OUT_SECONDS) * RATE_HZ)) / RATE_HZ
    note = 0.05 * rng.normal(size=len(time)) * np.exp(-time / 0.01)
    for k in range(1, int(5_000 / pitch_hz)):
        hz = k * pitch_hz * np.sqrt(1 + 2e-5 * k**2)
        level = np.sin(np.pi * k * 0.17) / k * np.exp(-(0.7 + hz / 1_000) * time)
        note += level * np.sin(2 * np.pi * hz * time)
    return (0.25 * note / np.abs(note).max()).astype(np.float32)


def _with_noise(wet: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return wet + 1e-3 * wet.std() * rng.normal(size=len(wet))


def rows() -> dict[str, Row]:
    found = {
        f"quick/{core}": row(quick, core)
        for core in ("all-pass", "delay", "gain", "resonator", "biquads", "voices")
    }
    found |= {f"random/phaser-{seed}": row(random_phaser, seed) for seed in _PLAIN_SEEDS}
    found |= {f"random/two-lfo-chorus-{seed}": row(two_lfos, seed) for seed in _WIDER_SEEDS}
    for kind in random_pedals.KINDS:
        seeds = _PLAIN_SEEDS if kind in textbook_pedals.KINDS else _WIDER_SEEDS
        found |= {f"random/{kind}-{seed}": row(random_pedal, kind, seed) for seed in seeds}
    for kind in _NOTE_KINDS:
        found |= {f"plucks/{kind}-{seed}": row(single_note, kind, seed) for seed in _NOTE_SEEDS}
    for kind in textbook_boards.KINDS:
        found[f"boards/{kind.replace('+', '-')}"] = row(board, kind, BOARD_SEED)
    found |= {f"broken/{cause}": row(spoiled, cause) for cause in causes.CAUSES}
    for i, fault in enumerate(("dropout", "on-late", "off-early", "fade", "hum")):
        found[f"broken/{fault}"] = row(faulty, fault, ("phaser", "flanger")[i % 2])
    return found


def software_rows() -> dict[str, Row]:
    """By the effects' names in `others_effects`."""
    return {name: row(software, name, 6, 10) for name in others_effects.EFFECTS} | {
        name: row(software, name, 8, 4) for name in others_effects.WIDER_EFFECTS
    }
