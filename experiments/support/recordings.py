"""The audio of the experiments: the paper's digital phaser, and Small Stone recordings."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from absl import flags

import phaserjax
from phaserjax import reference, signals

RATE_HZ = 44_100
TEST_SECONDS = 10.0
# The paper's Table 1: colour switch, rate knob, and estimated LFO period in seconds.
SETTINGS = {
    "SS-A": (0, 3, 0.44),
    "SS-B": (0, 12, 1.60),
    "SS-C": (0, 9, 11.6),
    "SS-D": (1, 3, 0.70),
    "SS-E": (1, 12, 2.56),
    "SS-F": (1, 9, 18.0),
}
HOW_TO_GET = (
    "For the pedal's cases, get the recordings as docs/experiments.md describes, and name their "
    "folder with --data_dir or PHASERJAX_RECORDINGS."
)
_LOSSLESS_CHIRP_SECONDS = 60

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The recordings. Default: $PHASERJAX_RECORDINGS.")


class Case(NamedTuple):
    """Audio to train on, and then `TEST_SECONDS` of guitar with the LFO running on."""

    dry: np.ndarray
    wet: np.ndarray
    split: int
    trained_on: str
    scored_on: str

    @property
    def training(self) -> tuple[np.ndarray, np.ndarray]:
        return self.dry[: self.split], self.wet[: self.split]


def folder() -> Path | None:
    given = flags.FLAGS[_DATA_DIR.name].value or os.environ.get("PHASERJAX_RECORDINGS")
    return Path(given) if given else None


def layout() -> str | None:
    """Which of the paper's two layouts the folder has: "lossless" or "MP3"."""
    if (root := folder()) is None:
        return None
    if (root / "small_stone/input_dry.wav").exists():
        return "lossless"
    if (root / "ddsp-phaser/dry/full_input_dry.mp3").exists():
        return "MP3"
    raise phaserjax.PhaserError(f"{root} holds neither layout of recordings. {HOW_TO_GET}")


def has(pattern: str) -> bool:
    root = folder()
    return root is not None and any(root.glob(pattern))


def read(pattern: str) -> np.ndarray:
    """The recording whose path in the folder matches."""
    root = folder()
    if root is None or not (matches := sorted(root.glob(pattern))):
        raise phaserjax.PhaserError(f"The recording {pattern} is missing. {HOW_TO_GET}")
    return soundfile.read(matches[0], dtype="float32")[0]


def clip(setting: str, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The dry and wet sides of one in modulation_fx."""
    names = f"input_clip{number}_input", f"{setting}_clip{number}_target"
    dry, wet = (read(f"modulation_fx/{name}.wav") for name in names)
    return dry, wet


def digital(period_seconds: float, seconds: float) -> Case:
    """Chirps and then guitar through the reference phaser."""
    kind, test = layout(), round(TEST_SECONDS * RATE_HZ)
    if kind == "lossless":
        guitar = read("small_stone/input_dry.wav")[_LOSSLESS_CHIRP_SECONDS * RATE_HZ :]
    elif kind == "MP3":
        guitar = read("ddsp-phaser/dry/full_input_dry.mp3")
    else:
        guitar = signals.guitar(TEST_SECONDS)
    # At their full level the last chirp's ring would outweigh the quiet guitar.
    chirps = phaserjax.chirp_train(seconds)
    dry = np.r_[chirps * (guitar.std() / chirps.std()), guitar[:test]]
    sweep = reference.triangle_sweep(len(dry), RATE_HZ, period_seconds)
    wet = reference.digital_phaser(dry, RATE_HZ, sweep)
    return Case(dry, wet, len(chirps), "chirps", "guitar" if kind else "synthetic guitar")


def small_stone(name: str, seconds: float) -> Case:
    """The last `seconds` of chirps where there are that many, otherwise the first of guitar."""
    colour, knob, _ = SETTINGS[name]
    split, test = round(seconds * RATE_HZ), round(TEST_SECONDS * RATE_HZ)
    if layout() == "lossless":
        end = _LOSSLESS_CHIRP_SECONDS * RATE_HZ
        names = "input_dry", f"colour={colour}_rate={knob}oclock"
        dry, wet = (read(f"small_stone/{n}.wav")[end - split : end + test] for n in names)
        return Case(dry, wet, split, "chirps", "guitar")
    if (
        name in ("SS-A", "SS-D")
        and split <= len(chirps := read("ddsp-phaser/exp1/train_input*")) + 441
    ):
        start = max(len(chirps) - split, 0)
        dry = np.r_[chirps[start:], read("ddsp-phaser/dry/full_input_dry.mp3")[:test]]
        train, full = (
            read(f"ddsp-phaser/exp1/{name}_{part}_colour*") for part in ("train", "full")
        )
        return Case(
            dry, np.r_[train[start:], full[:test]], len(chirps) - start, "MP3 chirps", "MP3 guitar"
        )
    dry, wet = (side[: split + test] for side in exp3(name))
    return Case(dry, wet, split, "MP3 guitar", "MP3 guitar")


def exp3(name: str) -> tuple[np.ndarray, np.ndarray]:
    """All 80 s of guitar at one setting, from the MP3 layout."""
    return read("ddsp-phaser/dry/full_input_dry.mp3"), read(f"ddsp-phaser/exp3/{name}_full_colour*")


def has_lossless(pattern: str) -> bool:
    return has(f"ddsp-phaser-lossless/{pattern}")


def lossless(pattern: str) -> np.ndarray:
    """One of the 24-bit excerpts of the paper's data."""
    return read(f"ddsp-phaser-lossless/{pattern}")


def lossless_chirps(letter: str, seconds: float | None = None) -> Case:
    """The first experiment's own take of SS-A or SS-D: its 2.67 s of chirps, or the last
    `seconds` of them."""
    test = round(TEST_SECONDS * RATE_HZ)
    chirps, guitar = (lossless(f"dry/{part}_*") for part in ("train", "test1"))
    wet = [lossless(f"ss-{letter}/{part}_colour*") for part in ("train", "test1")]
    sides = np.r_[chirps, guitar[:test]], np.r_[wet[0], wet[1][:test]]
    start = max(len(chirps) - round(seconds * RATE_HZ), 0) if seconds else 0
    return Case(sides[0][start:], sides[1][start:], len(chirps) - start, "chirps", "guitar")


def small_stone_take(letter: str) -> dict[str, Any]:
    """Guitar at one setting of the third experiment, as `capture` takes it: 8 s, or 24 s if the
    sweep is slow. E is an MP3, for it has no lossless copy here."""
    colour, _, period_seconds = SETTINGS[f"SS-{letter}"]
    if letter == "E":
        dry, wet = exp3("SS-E")
    else:
        dry, wet = lossless("dry/test1_*"), lossless(f"exp3/SS-{letter}_*")
    length = (24 if period_seconds > 4 else 8) * RATE_HZ
    sides = {"dry": dry[:length], "wet": wet[:length]}
    return {"name": letter, "colour": "on" if colour else "off"} | sides
