"""Learns a modulation pedal, hidden LFO included, from a dry and a wet recording.

The names here, and those in its modules `blocks`, `flags`, `metrics`, `nn`, `paper`, `plots` and
`torch`, are the whole public API. Each is imported on first use, so that `phaserjax --help` does
not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from phaserjax import registry
from phaserjax.engines import forks

if TYPE_CHECKING:
    from phaserjax import blocks as blocks
    from phaserjax import flags as flags
    from phaserjax import metrics as metrics
    from phaserjax import nn as nn
    from phaserjax import paper as paper
    from phaserjax import plots as plots
    from phaserjax.api import fit as fit
    from phaserjax.api import fit_clips as fit_clips
    from phaserjax.capture_api import capture as capture
    from phaserjax.config import Config as Config
    from phaserjax.cores.all_pass.phaser import Phaser as Phaser
    from phaserjax.engines.host.stream import stream as stream
    from phaserjax.engines.host.stream import stream_init as stream_init
    from phaserjax.engines.loudness import match_loudness as match_loudness
    from phaserjax.engines.render import render as render
    from phaserjax.errors import PhaserError as PhaserError
    from phaserjax.errors import PhaserWarning as PhaserWarning
    from phaserjax.exports.faust.program import to_faust as to_faust
    from phaserjax.exports.forms import export as export
    from phaserjax.files.model_file import load as load
    from phaserjax.files.model_file import save as save
    from phaserjax.fitting.capture.findings import Capture as Capture
    from phaserjax.fitting.outcome.result import Result as Result
    from phaserjax.fitting.recipes.evaluate import Evaluation as Evaluation
    from phaserjax.fitting.recipes.evaluate import evaluate as evaluate
    from phaserjax.fitting.wet_only.blind_lock import Locked as Locked
    from phaserjax.fitting.wet_only.blind_lock import lock as lock
    from phaserjax.fitting.wet_only.findings import WetResult as WetResult
    from phaserjax.fitting.wet_only.inversion import undo as undo
    from phaserjax.metrics import esr as esr
    from phaserjax.model.pedal import Pedal as Pedal
    from phaserjax.signals import chirp_train as chirp_train
    from phaserjax.training.random_pedals import random_pedal as random_pedal

_HOMES = {
    "Capture": "fitting.capture.findings",
    "capture": "capture_api",
    "Config": "config",
    "Evaluation": "fitting.recipes.evaluate",
    "Locked": "fitting.wet_only.blind_lock",
    "WetResult": "fitting.wet_only.findings",
    "lock": "fitting.wet_only.blind_lock",
    "undo": "fitting.wet_only.inversion",
    "Pedal": "model.pedal",
    "PhaserError": "errors",
    "PhaserWarning": "errors",
    "Result": "fitting.outcome.result",
    "chirp_train": "signals",
    "esr": "metrics",
    "evaluate": "fitting.recipes.evaluate",
    "export": "exports.forms",
    "fit": "api",
    "fit_clips": "api",
    "random_pedal": "training.random_pedals",
    "load": "files.model_file",
    "match_loudness": "engines.loudness",
    "render": "engines.render",
    "save": "files.model_file",
    "stream": "engines.host.stream",
    "stream_init": "engines.host.stream",
    "to_faust": "exports.faust.program",
}
for _core, _entry in registry.CORES.items():
    _HOMES[_entry.model.partition(".")[2]] = f"cores.{_core}.{_entry.model.partition('.')[0]}"
_MODULES = ("blocks", "flags", "metrics", "nn", "paper", "plots", "torch")
__all__ = list(_HOMES)

forks.watch()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"phaserjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'phaserjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"phaserjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
