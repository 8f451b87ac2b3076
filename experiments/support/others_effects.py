"""Effects that other people wrote: pedalboard's, ffmpeg's, and one from Faust's library."""

import functools
import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_HOST = Path(__file__).with_name("faust_host.cpp")


class Effect(NamedTuple):
    """What it should be called, and a function from audio and its sample rate to audio."""

    kind: str
    play: Callable[[np.ndarray, int], np.ndarray]


def pedalboard_chorus(dry: np.ndarray, sample_rate: int, **settings: Any) -> np.ndarray:
    import pedalboard

    return pedalboard.Chorus(**settings)(dry, sample_rate)


def ffmpeg(effect: str, dry: np.ndarray, sample_rate: int) -> np.ndarray:
    raw = ["-f", "f32le", "-ar", str(sample_rate), "-ac", "1"]
    return _pipe(["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", effect, *raw, "-"], dry)


def faust(process: str, dry: np.ndarray, sample_rate: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "effect.dsp")
        source.write_text(f'import("stdfaust.lib"); process = {process};')
        return _pipe([compile_faust(source), str(sample_rate)], dry)


def compile_faust(source: Path) -> Path:
    """A program beside the source; `faust_host.cpp` says how to call it."""
    code, program = source.with_suffix(".cpp"), source.with_suffix("")
    subprocess.run(["faust", "-a", _HOST, source, "-o", code], check=True)
    subprocess.run(["c++", "-O1", code, "-o", program], check=True)
    return program


def missing_for(name: str) -> str | None:
    """What must be installed before an effect can be played."""
    maker = name.partition("_")[0]
    if maker == "pedalboard":
        return None if importlib.util.find_spec(maker) else maker
    programs = [maker, "c++"] if maker == "faust" else [maker]
    return " and ".join(program for program in programs if not shutil.which(program)) or None


def _pipe(command: list, dry: np.ndarray) -> np.ndarray:
    return np.frombuffer(subprocess.check_output(command, input=np.float32(dry).tobytes()), "f")


EFFECTS = {
    "pedalboard_chorus": Effect("chorus", pedalboard_chorus),
    "pedalboard_chorus_slow": Effect(
        "chorus", functools.partial(pedalboard_chorus, rate_hz=0.5, depth=0.4, centre_delay_ms=20)
    ),
    "pedalboard_chorus_fed_back": Effect(
        "flanger",
        functools.partial(
            pedalboard_chorus, rate_hz=0.7, depth=0.15, centre_delay_ms=3, feedback=0.6
        ),
    ),
    "ffmpeg_flanger": Effect("flanger", functools.partial(ffmpeg, "flanger")),
    "ffmpeg_flanger_fed_back": Effect(
        "flanger", functools.partial(ffmpeg, "flanger=delay=1:depth=4:regen=-60:speed=1.5:shape=t")
    ),
    "ffmpeg_vibrato": Effect("vibrato", functools.partial(ffmpeg, "vibrato")),
    "ffmpeg_tremolo": Effect("tremolo", functools.partial(ffmpeg, "tremolo=f=7:d=0.9")),
    "faust_autowah": Effect("wah", functools.partial(faust, "*(4) : ve.autowah(1)")),
}
