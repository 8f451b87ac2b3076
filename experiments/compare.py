"""Trains every method on the same clip of a real pedal, and scores each on the same two others.

    python experiments/compare.py --out=runs/compare [--accept]

Every method is re-locked by `phaserjax.evaluate`, with steady LFOs, and scored at its best gain. It
writes compare.csv, compare.md and compare.tex. `--accept` also rewrites the tables in the README
and in docs/accuracy.md. A run that was stopped goes on where it was, and a job array splits it.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

import phaserjax
from phaserjax import blocks, metrics
from phaserjax.files import atomic
from phaserjax.fitting.outcome import resampling
from phaserjax.fitting.search import regression
from support import black_box, comparison_tables, recordings, runner
from support.recordings import RATE_HZ

_LSTM_STEPS = flags.DEFINE_integer("lstm_steps", 9_000, "Of Adam, for each pedal.", lower_bound=20)
_ACCEPT = flags.DEFINE_bool("accept", False, "Write the tables into the docs.")
_PEDALS = {"SS-D": "EHX Small Stone", "BF-2-C": "Boss BF-2", "SV-1-C": "Marshall SV-1"}
_TRAINING_CLIP, _TEST_CLIPS = 0, (1, 4)
_WINDOW_SHARE = 0.05
_TAPS, _SEGMENT = 1_024, 8_192


class Trained(NamedTuple):
    """`model` and `sweep` are as `evaluate` takes them."""

    model: Any
    parameters: int
    sweep: Any = None
    note: str = ""
    earlier_seconds: float = 0.0  # The CPU time that it had before a run was resumed.


def fitted(dry: Any, wet: np.ndarray, folder: Path, **settings: Any) -> Trained:
    """Each point of a wave's table counts as a parameter."""
    result = runner.fit(dry, wet, folder, **settings)
    is_unheard = dry is None and not result.is_identified
    count = sum(map(np.size, jax.tree.leaves(result.model)))
    return Trained(result.model, count, note="no pedal heard" * is_unheard)


def paper(dry: np.ndarray, wet: np.ndarray, folder: Path) -> Trained:
    """From a random start it fails on guitar, so it starts at the sweep that a search finds. Its
    window is the paper's share of the period, which the auto recipe measures."""
    period = 1 / max(hz for hz, _ in runner.fit(dry, wet, folder / "rate").model.lfos())
    settings = {"recipe": "paper", "init": "search", "seeds": 1}
    return fitted(dry, wet, folder, window_seconds=_WINDOW_SHARE * period, **settings)


def wet_side(dry: np.ndarray, wet: np.ndarray, folder: Path) -> Trained:
    return fitted(None, wet, folder)


def fixed_filter(dry: np.ndarray, wet: np.ndarray, folder: Path) -> Trained:
    x, y = (side[: len(dry) // _SEGMENT * _SEGMENT].reshape(-1, _SEGMENT) for side in (dry, wet))
    taps = regression.fit(x, y, np.ones_like(x), np.zeros(_TAPS))[1]
    return Trained(blocks.Fir(taps), _TAPS)


def lstm(dry: np.ndarray, wet: np.ndarray, folder: Path) -> Trained:
    """Its training time includes the fit that finds its LFO."""
    found = runner.fit(dry, wet, folder / "sweep")
    steps = 20 if runner.QUICK.value else _LSTM_STEPS.value
    own = black_box.trained(*found.audio[:2], found.control, steps, folder)
    return Trained(own.play, own.parameters, found.model, earlier_seconds=own.earlier_seconds)


_METHODS: dict[str, Callable[..., Trained]] = {
    "the best fixed filter": fixed_filter,
    "an LSTM, given the LFO": lstm,
    "the paper recipe": paper,
    "the wet side alone": wet_side,
    "auto": fitted,
}


def run(setting: str, method: str, folder: Path) -> list[runner.Row]:
    began, length = time.process_time(), 2 * RATE_HZ if runner.QUICK.value else None
    dry, wet = (side[:length] for side in recordings.clip(setting, _TRAINING_CLIP))
    own = _METHODS[method](dry, wet, folder)
    training_seconds = own.earlier_seconds + time.process_time() - began
    energies, spectral = [], []
    for number in _TEST_CLIPS[: 1 if runner.QUICK.value else None]:
        dry, wet = (side[:length] for side in recordings.clip(setting, number))
        score = phaserjax.evaluate(own.model, dry, wet, RATE_HZ, sweep=own.sweep)
        estimate = score.gain * score.audio
        energies.append(resampling.block_energies(wet[None], estimate[None], RATE_HZ))
        seconds = (np.array_split(side, len(wet) // RATE_HZ) for side in (wet, estimate))
        spectral += map(metrics.multi_resolution_stft, *seconds)
    pooled = np.concatenate(energies, 1)
    esrs = 100 * np.r_[pooled[0].sum() / pooled[1].sum(), resampling.interval(pooled)]
    stfts = np.mean(spectral), *resampling.interval(np.array([spectral, np.ones(len(spectral))]))
    row = {"pedal": _PEDALS[setting], "setting": setting, "method": method, "note": own.note}
    for name, figures in ("esr_percent", esrs), ("stft", stfts):
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), map(float, figures)))
    row |= {"parameters": int(own.parameters), "training_cpu_seconds": training_seconds}
    return [row | {"playing_percent": 100 * _cost(own, dry, score.control)}]


def _cost(own: Trained, dry: np.ndarray, sweep: np.ndarray) -> float:
    """CPU seconds to play a second of a whole clip, once it is compiled."""
    play = functools.partial(own.model, dry, sweep) if own.sweep else None
    play = play or functools.partial(phaserjax.render, own.model, dry, RATE_HZ)
    times = []
    for _ in range(4):
        began = time.process_time()
        play()
        times.append(time.process_time() - began)
    return min(times) * RATE_HZ / len(dry)


def main() -> None:
    runs = {
        f"{setting}_{_METHODS[method].__name__}": functools.partial(run, setting, method)
        for setting in _PEDALS
        for method in _METHODS
    }
    if not (rows := runner.sweep(runs, experiment="compare", lstm_steps=_LSTM_STEPS.value)):
        return
    runner.write_table("compare", rows)
    out = Path(runner.OUT.value)
    atomic.write_text(out / "compare.md", comparison_tables.markdown(rows))
    atomic.write_text(out / "compare.tex", comparison_tables.latex(rows))
    for page in comparison_tables.PAGES if _ACCEPT.value else ():
        atomic.write_text(page, comparison_tables.filled(page.read_text("utf-8"), rows))


if __name__ == "__main__":
    runner.main(main)
