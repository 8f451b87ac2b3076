"""Effects that other people wrote: pedalboard's, ffmpeg's, SoX's and Faust's libraries'."""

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


def pedalboard_chain(parts: dict[str, dict], dry: np.ndarray, sample_rate: int) -> np.ndarray:
    import pedalboard

    board = [getattr(pedalboard, name)(**settings) for name, settings in parts.items()]
    return pedalboard.Pedalboard(board)(dry, sample_rate)


def sox(effect: str, dry: np.ndarray, sample_rate: int) -> np.ndarray:
    raw = ["-t", "f32", "-r", str(sample_rate), "-c", "1"]
    return _pipe(["sox", "-V1", *raw, "-", *raw, "-", *effect.split()], dry)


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


def _pedalboard_phaser(**settings: Any) -> Effect:
    return Effect("phaser", functools.partial(pedalboard_chain, {"Phaser": settings}))


EFFECTS = {
    "pedalboard_phaser": _pedalboard_phaser(),
    "pedalboard_phaser_fed_back": _pedalboard_phaser(
        rate_hz=0.7, depth=0.7, centre_frequency_hz=900, feedback=0.6
    ),
    "pedalboard_phaser_fast": _pedalboard_phaser(
        rate_hz=5, depth=0.3, centre_frequency_hz=500, feedback=-0.5, mix=0.7
    ),
    "pedalboard_phaser_deep": _pedalboard_phaser(
        rate_hz=0.4, depth=1.0, centre_frequency_hz=700, feedback=0.3, mix=0.4
    ),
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


def _effect(kind: str, maker: Callable[..., np.ndarray], setting: Any) -> Effect:
    return Effect(kind, functools.partial(maker, setting))


_SWEEP = "(0.5 + 0.5 * os.osc(1.3))"
_DRIVE = {"Distortion": {"drive_db": 18}}
_ECHO = {"delay_seconds": 0.33, "feedback": 0.4, "mix": 0.3}
_SMALL_ROOM = {"room_size": 0.3, "wet_level": 0.15}
# These are tried whether a model can hold them or not. ffmpeg's and SoX's "phasers" are delays.
WIDER_EFFECTS = {
    "ffmpeg_chorus": _effect("chorus", ffmpeg, "chorus=0.7:0.9:55:0.4:0.25:2"),
    "ffmpeg_chorus_of_two": _effect(
        "ensemble", ffmpeg, "chorus=0.6:0.9:20|30:0.4|0.32:0.4|0.55:2|1.3"
    ),
    "ffmpeg_chorus_of_three": _effect(
        "ensemble", ffmpeg, "chorus=0.5:0.9:50|60|40:0.4|0.32|0.3:0.25|0.4|0.3:2|2.3|1.3"
    ),
    "ffmpeg_aphaser": _effect("flanger", ffmpeg, "aphaser"),
    "ffmpeg_apulsator": _effect("tremolo", ffmpeg, "apulsator=mode=triangle:hz=3,pan=mono|c0=c0"),
    "ffmpeg_ring": _effect("tremolo", ffmpeg, "aeval=val(0)*sin(2*PI*30*t)"),
    "sox_flanger": _effect("flanger", sox, "flanger 1 3 40 71 0.6 sine 25 quadratic"),
    "sox_phaser": _effect("flanger", sox, "phaser 0.8 0.74 3 0.4 0.5 -t"),
    "sox_chorus_of_two": _effect(
        "ensemble", sox, "chorus 0.6 0.9 50 0.4 0.25 2 -t 60 0.32 0.4 1.3 -s"
    ),
    "sox_tremolo": _effect("tremolo", sox, "tremolo 6 70"),
    "sox_overdrive_flanger": _effect("flanger", sox, "overdrive 15 flanger"),
    "pedalboard_drive_chorus": _effect("chorus", pedalboard_chain, _DRIVE | {"Chorus": {}}),
    "pedalboard_phaser_drive": _effect("phaser", pedalboard_chain, {"Phaser": {}} | _DRIVE),
    "pedalboard_phaser_chorus": _effect(
        "phaser", pedalboard_chain, {"Phaser": {"rate_hz": 0.6}, "Chorus": {}}
    ),
    "pedalboard_phaser_echo": _effect(
        "phaser", pedalboard_chain, {"Phaser": {"rate_hz": 0.8}, "Delay": _ECHO}
    ),
    "pedalboard_phaser_room": _effect(
        "phaser", pedalboard_chain, {"Phaser": {"rate_hz": 0.8}, "Reverb": _SMALL_ROOM}
    ),
    "faust_phaser2": _effect(
        "phaser", faust, "pf.phaser2_mono(4, 0, 1000, 100, 1.5, 800, 0.5, 1, 0, 0)"
    ),
    "faust_phaser2_fed_back": _effect(
        "phaser", faust, "pf.phaser2_mono(2, 0, 600, 300, 2, 1200, 0.8, 1, 0.4, 0)"
    ),
    "faust_flanger": _effect(
        "flanger", faust, f"pf.flanger_mono(2048, 20 + 200 * {_SWEEP}, 1, 0.5, 0)"
    ),
    "faust_crybaby": _effect("wah", faust, f"ve.crybaby({_SWEEP})"),
    "faust_wah4": _effect("wah", faust, f"ve.wah4(400 + 1200 * {_SWEEP})"),
}
