"""The kinds of pedal: one line for each core, whose code is in `cores/NAME/`.

It imports nothing heavy, so that settings and flags can be checked without JAX.
"""

import importlib
from typing import Any, NamedTuple

COMPRESSOR = "compressor"


class Entry(NamedTuple):
    """A core's two classes and its `Strategy`, each as "module.name" in its folder, and
    musicians' names for it. A fit may also give it one of the `findings`, which cannot be asked
    for."""

    model: str
    fitter: str
    strategy: str
    effects: tuple[str, ...]
    findings: tuple[str, ...] = ()


CORES = {
    "all_pass": Entry(
        "phaser.Phaser", "cascade_fit.CascadeFit", "cascade_moves.STRATEGY", ("phaser",)
    ),
    "delay": Entry(
        "delay.Delay", "line_fit.LineFit", "line_moves.STRATEGY", ("flanger", "chorus", "vibrato")
    ),
    "gain": Entry(
        "tremolo.Tremolo", "gain_fit.GainFit", "gain_search.STRATEGY", ("tremolo",), (COMPRESSOR,)
    ),
    "resonator": Entry(
        "wah.Wah", "resonator_fit.ResonatorFit", "resonator_search.STRATEGY", ("wah",)
    ),
    "biquads": Entry(
        "biquads.Biquads",
        "biquads_fit.BiquadsFit",
        "biquads_moves.STRATEGY",
        ("vibe", "phaser", "wah"),
    ),
    "voices": Entry(
        "voices.Voices",
        "learning.voices_fit.VoicesFit",
        "learning.voices_moves.STRATEGY",
        ("ensemble", "rotary", "harmonic-tremolo", "flanger", "chorus", "vibrato"),
        ("tremolo",),
    ),
}
# Each effect's usual core: the first that can be it.
EFFECTS = {
    effect: next(name for name, other in CORES.items() if effect in other.effects)
    for entry in CORES.values()
    for effect in entry.effects
}


def model_class(core: str) -> Any:
    """The core's subclass of `Pedal`."""
    return _load(core, CORES[core].model)


def fitter_class(core: str) -> Any:
    """The core's subclass of `CoreFit`."""
    return _load(core, CORES[core].fitter)


def strategy(core: str) -> Any:
    """The core's `Strategy`."""
    return _load(core, CORES[core].strategy)


def cores_of(effect: str) -> list[str]:
    """The cores that a fit tries when it is given this effect, which may be "auto". A named effect
    gets its usual core alone, so that a program can count on the model's class."""
    return list(CORES) if effect == "auto" else [EFFECTS[effect]]


def effect_of(core: str) -> str:
    """An effect whose usual core this is."""
    return next(effect for effect, usual in EFFECTS.items() if usual == core)


def _load(core: str, name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"phaserjax.cores.{core}.{module}"), attribute)
