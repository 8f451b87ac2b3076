"""The benchmarks that time whole commands, start-up and report included."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

import phaserjax
from board import simulated
from phaserjax import signals
from phaserjax.engines.compiling import QUICKLY
from support import (
    recordings,
    runner,
    textbook_boards,
    textbook_chains,
    textbook_pedals,
    textbook_phaser,
    textbook_voices,
    timing,
)
from support.recordings import RATE_HZ

_BASELINE = "5ba3a2e"  # Release 0.3.0.
_LAST_RELEASE = "4e5f7d4"  # 0.5.0.
_BATCH_TAKES, _BATCH_SECONDS = 16, 4
_PLAIN = ("phaser", "flanger")
_FIT_FIGURES = (
    "fit of 8 s, {}, warm",
    "of that, import jax",
    "of that, a second fit in one process",
    "of that, the rest",
)
# In a process that is tuned as a command's is.
_SECOND_FIT = """
import sys, time, soundfile, phaserjax
from phaserjax.cli import runtime
runtime.configure_jax(), runtime.calm_the_collector(), runtime.keep_freed_memory()
(dry, rate), (wet, _) = (soundfile.read(file, dtype="float32") for file in sys.argv[1:])
for _ in range(2):
    start, cpu = time.perf_counter(), time.process_time()
    phaserjax.fit(dry, wet, phaserjax.Config(sample_rate=rate))
print(time.perf_counter() - start, time.process_time() - cpu)
"""


def fit(kinds: Sequence[str] = (*_PLAIN, "ensemble", "reverb")) -> Iterator[runner.Row]:
    """The two plain pedals are timed beside the baseline's fit of the same take, and the two hard
    takes beside its fit of the phaser, which must come first."""
    with _scratch() as folder:
        old, cache, peers = _check_out(_BASELINE, folder), folder / "cache", {}
        for kind in kinds:
            command = _fit_command(folder, kind, 8)
            sources = (None, old) if kind in _PLAIN else (None,)
            cold, rounds = [timing.process(command, cache, source) for source in sources], []
            for _ in range(timing.repeats(3) if kind in _PLAIN else 1):
                rounds.append([_costs(command, cache, own, kind == "phaser") for own in sources])
            ours, *theirs = np.median(rounds, axis=0)
            peer_kind = kind if theirs else "phaser"
            peer = f"{_BASELINE} on the {peer_kind}"
            if theirs:
                peers[kind] = theirs[0]
                yield _fit_row(f"fit of 8 s, {kind}, cold", cold[0], peer, cold[1])
            for work, own, other in zip(_FIT_FIGURES, ours, peers[peer_kind]):
                yield _fit_row(work.format(kind), own, peer, other)


def hard() -> Iterator[runner.Row]:
    """The scoreboard's boards and two takes that nothing fits, beside release 0.5.0. Each is fitted
    once by each, after a take that warms the cache."""
    takes = {
        kind: simulated.board(kind, simulated.BOARD_SEED).fitted
        for kind in textbook_boards.KINDS[: 1 if runner.QUICK.value else None]
    }
    dry = signals.guitar(8, RATE_HZ)
    unfitted = {"a large room": _Reverb(), "a frequency shifter": _Shifter()}
    takes |= {name: (dry, effect.play(dry, RATE_HZ)) for name, effect in unfitted.items()}
    with _scratch() as folder:
        sources, cache, boards = (None, _check_out(_LAST_RELEASE, folder)), folder / "cache", []
        for source in sources:
            timing.process(_fit_command(folder, "flanger", 8), cache, source)
        for name, sides in takes.items():
            command = _write_take(folder, "hard", *sides)
            ours, theirs = (timing.process(command, cache, source) for source in sources)
            boards += [] if name in unfitted else [(ours, theirs)]
            yield _fit_row(f"fit of {name}", ours, _LAST_RELEASE, theirs)
    ours, theirs = np.mean(boards, 0)
    yield _fit_row("the boards' mean", ours, _LAST_RELEASE, theirs)


def _costs(command: list[str], cache: Path, source: Path | None, in_parts: bool) -> list[Any]:
    """The first of `_FIT_FIGURES`, or all."""
    whole = timing.process(command, cache, source)
    if not in_parts:
        return [whole]
    importing = timing.python(["-c", "import jax"], cache, source)
    files = [flag.partition("=")[2] for flag in command if flag.startswith(("--dry=", "--wet="))]
    seconds, cpu_seconds = timing.printed(_SECOND_FIT, files, cache, source)
    again = timing.Cost(seconds, np.nan, cpu_seconds)
    return [whole, importing, again, np.array(whole) - importing - again]


def _fit_row(work: str, ours: Iterable[float], peer: str, theirs: Iterable[float]) -> runner.Row:
    own, other = timing.Cost(*ours), timing.Cost(*theirs)
    apart = {"share": own.seconds / other.seconds, "cpu_seconds": own.cpu_seconds}
    apart["cpu_share"] = own.cpu_seconds / other.cpu_seconds
    apart |= {"peak_megabytes": own.megabytes} if np.isfinite(own.megabytes) else {}
    return timing.row(work, own.seconds, peer, other.seconds, **apart)


def compiling() -> Iterator[runner.Row]:
    """The first call in a new process, with no compilation cache."""
    gradient = "jax.grad(lambda m: phaserjax.render(m, x).std())"
    calls = {
        "the first render of 60 s": "phaserjax.render(model, np.tile(x, 10))",
        "a gradient of 6 s": f"jax.jit({gradient})(model)",
    }
    with _scratch() as folder:
        old = _check_out(_BASELINE, folder)
        for work, call in calls.items():
            ours, theirs = (timing.first_call(call, source) for source in (None, old))
            yield timing.row(work, ours, _BASELINE, theirs)
        lightly = f"jax.jit({gradient}, compiler_options={dict(QUICKLY)})(model)"
        yield timing.row(f"{work}, lightly", timing.first_call(lightly, None), _BASELINE, theirs)


def batch() -> Iterator[runner.Row]:
    count = 2 if runner.QUICK.value else _BATCH_TAKES
    with _scratch() as folder:
        cache = folder / "cache"
        commands, lines = [], ["name,dry,wet"]
        for i in range(count):
            dry = signals.guitar(_BATCH_SECONDS, RATE_HZ, i)
            pedal = textbook_phaser.Pedal(rate_hz=0.7 + 0.2 * i, feedback=0.04 * i)
            commands.append(
                _write_take(folder, f"take{i}", dry, textbook_phaser.play(pedal, dry, RATE_HZ))
            )
            lines.append(f"take{i},take{i}-dry.wav,take{i}-wet.wav")
        (folder / "takes.csv").write_text("\n".join(lines))
        timing.process(commands[0], cache)  # Both start with a warm cache.
        theirs = sum(timing.process(command, cache)[0] for command in commands)
        ours = timing.process(
            ["batch", f"--takes={folder}/takes.csv", f"--out={folder}/runs"], cache
        )
    yield timing.row(f"batch of {count} takes", ours[0], "a loop of fit", theirs)


def length() -> Iterator[runner.Row]:
    with _scratch() as folder:
        commands = {
            f"fit of a {kind}": [_fit_command(folder, kind, seconds) for seconds in (8, 80)]
            for kind in ("phaser", "flanger", "tremolo", "wah", "vibe", "ensemble")
        }
        commands["capture of 3 takes"] = [_capture_command(folder, seconds) for seconds in (8, 80)]
        commands["render"] = [_render_command(folder, seconds) for seconds in (120, 1_200)]
        for work, (short, long) in commands.items():
            _, brief, full = (timing.process(c, folder / "cache") for c in (short, short, long))
            peer = f"a tenth as long ({brief[1]:.0f} MB)"
            yield timing.row(f"{work}, long", full[0], peer, brief[0], peak_megabytes=full[1])


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def _check_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", f"--output={folder}/old.tar", commit, "src"]
    if not shutil.which("git") or subprocess.run(command, cwd=Path(__file__).parents[2]).returncode:
        raise phaserjax.PhaserError(f"This needs commit {commit}. Run it in a full git clone.")
    shutil.unpack_archive(folder / "old.tar", folder, filter="data")
    return folder / "src"


class _Reverb:
    """A chorus in a room, which no model fits."""

    def play(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        import pedalboard

        return pedalboard.Pedalboard([pedalboard.Chorus(), pedalboard.Reverb()])(dry, sample_rate)


class _Shifter:
    """A barber-pole phaser: the dry side, and itself 1.3 Hz higher through a loop. No model has its
    circuit, and no cause is known for it, so the fit tries all that it has."""

    def play(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        from scipy import signal

        turn, x = np.exp(2j * np.pi * 1.3 * np.arange(len(dry)) / sample_rate), signal.hilbert(dry)
        wet = dry.astype(float)
        for trip in range(1, 5):
            x = turn * np.r_[np.zeros(sample_rate // 500), x][: len(dry)]
            wet += 0.7**trip * x.real
        return wet


def _fit_command(folder: Path, kind: str, seconds: int) -> list[str]:
    """The phaser is a real one with feedback, if there are recordings. The rest are textbook."""
    has_recordings = recordings.layout() == "MP3"
    dry, wet = recordings.exp3("SS-E") if has_recordings else (signals.guitar(seconds), None)
    dry = dry[: seconds * RATE_HZ]
    if kind != "phaser":
        pedal = {
            "flanger": textbook_pedals.Delay(textbook_pedals.Lfo(0.4), feedback=0.6),
            "tremolo": textbook_pedals.Tremolo(),
            "wah": textbook_pedals.AutoWah(),
            "vibe": textbook_chains.random_rig("uni-vibe", 0),
            "ensemble": textbook_voices.random_pedal("ensemble", 0),
            "reverb": _Reverb(),
        }[kind]
        wet = pedal.play(dry, RATE_HZ)
    elif wet is None:
        wet = textbook_phaser.play(textbook_phaser.Pedal(), dry, RATE_HZ)
    return _write_take(folder, f"{kind}{seconds}", dry, wet[: len(dry)])


def _capture_command(folder: Path, seconds: int) -> list[str]:
    dry, lines = signals.guitar(seconds), ["name,dry,wet,resonance"]
    for pot in (0, 5, 10):
        name, pedal = f"pot{pot}-{seconds}", textbook_phaser.Pedal(feedback=0.1 + 0.06 * pot)
        _write_take(folder, name, dry, textbook_phaser.play(pedal, dry, RATE_HZ))
        lines.append(f"{name},{name}-dry.wav,{name}-wet.wav,{pot}")
    table = folder / f"pots{seconds}.csv"
    table.write_text("\n".join(lines))
    return ["capture", f"--takes={table}", "--pots=resonance", f"--out={folder}/run", "--overwrite"]


def _write_take(folder: Path, name: str, dry: np.ndarray, wet: np.ndarray) -> list[str]:
    """Returns the command that fits it."""
    for side, audio in (("dry", dry), ("wet", wet)):
        soundfile.write(folder / f"{name}-{side}.wav", audio, RATE_HZ, "FLOAT")
    sides = (f"--{side}={folder}/{name}-{side}.wav" for side in ("dry", "wet"))
    return ["fit", *sides, f"--out={folder}/run", "--overwrite"]


def _render_command(folder: Path, seconds: int) -> list[str]:
    with soundfile.SoundFile(folder / f"{seconds}.wav", "w", RATE_HZ, 1) as file:
        for block in [signals.guitar(6)] * (seconds // 6):
            file.write(block)
    return [
        "render",
        "--model=small-stone",
        f"--input={folder}/{seconds}.wav",
        f"--output={folder}/out.wav",
    ]
