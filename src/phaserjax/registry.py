"""The kinds of pedal: one line for each core, whose code is in `cores/NAME/`.

It imports nothing heavy, so that settings and flags can be checked without JAX.
"""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """A core's two classes, as "module.Class" in its folder, and musicians' names for it."""

    model: str
    fitter: str
    effects: tuple[str, ...]


CORES = {
    "all_pass": Entry("phaser.Phaser", "cascade_fit.CascadeFit", ("phaser",)),
    "delay": Entry("delay.Delay", "line_fit.LineFit", ("flanger", "chorus", "vibrato")),
    "gain": Entry("tremolo.Tremolo", "gain_fit.GainFit", ("tremolo",)),
    "resonator": Entry("wah.Wah", "resonator_fit.ResonatorFit", ("wah",)),
}
EFFECTS = {effect: name for name, entry in CORES.items() for effect in entry.effects}


def model_class(core: str) -> Any:
    """The core's subclass of `Pedal`."""
    return _load(core, CORES[core].model)


def fitter_class(core: str) -> Any:
    """The core's subclass of `CoreFit`."""
    return _load(core, CORES[core].fitter)


def _load(core: str, name: str) -> Any:
    module, _, attribute = name.partition(".")
    return getattr(importlib.import_module(f"phaserjax.cores.{core}.{module}"), attribute)
