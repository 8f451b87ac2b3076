"""Makes a guitar-like take, puts it through a pedal, learns that, and writes audio."""

import itertools
import os
from typing import Any

from absl import flags

from phaserjax import registry
from phaserjax.cli import options
from phaserjax.config import Config
from phaserjax.errors import PhaserError, check_choice

_RATE_HZ, _SECONDS, _PERIOD_SECONDS = 44_100, 8.0, 2.0
_SOUNDS = ("dry.wav", "wet.wav", "model.wav", "model-fast-stereo.wav")


def define_flags(values: flags.FlagValues) -> None:
    options.define(
        values, "out", str, "The folder to write. Default: demo, or demo-2 if that exists."
    )
    options.define(
        values, "effect", str, f"The hidden pedal: {', '.join(registry.EFFECTS)}.", "phaser"
    )
    options.define(values, "overwrite", bool, "Replace what is in --out.", False)


def run(values: flags.FlagValues) -> int:
    from phaserjax import signals
    from phaserjax.cli import run_folder
    from phaserjax.engines.render import render
    from phaserjax.files import audio

    effect = check_choice("effect", values.effect, list(registry.EFFECTS))
    names = (f"demo-{n}" if n > 1 else "demo" for n in itertools.count(1))
    out = options.path(values.out or next(name for name in names if not os.path.lexists(name)))
    run_folder.claim(out, overwrite=values.overwrite)
    for name in _SOUNDS:
        if (out / name).exists() and not values.overwrite:
            raise PhaserError(
                f"{out / name} exists. Pass --overwrite to replace it, or another --out."
            )

    dry = signals.guitar(_SECONDS, _RATE_HZ)
    wet = _play_hidden_pedal(effect, dry)
    result = run_folder.fit(out, dry, wet, Config(sample_rate=_RATE_HZ, holdout_seconds=2))
    status = run_folder.write(out, result, _SOUNDS[:2], report=True)
    turned = result.model.with_knobs(rate_hz=3, stereo_phase=0.25)
    for name, sound in zip(_SOUNDS, (dry, wet, render(result.model, dry), render(turned, dry))):
        audio.write(out / name, sound, _RATE_HZ)
    print(f"Listen to {', '.join(_SOUNDS)} in {out}")
    return status


def _play_hidden_pedal(effect: str, dry: Any) -> Any:
    """Says what the pedal is, for the fit is not told. The phaser is the paper's digital one."""
    from phaserjax import reference
    from phaserjax.engines.render import render

    if effect != "phaser":
        model = registry.model_class(registry.EFFECTS[effect]).typical(effect, _RATE_HZ)
        sweep = model.describe_core()["sweep"]
        article = "an" if effect[0] in "aeiou" else "a"
        print(
            f"The hidden pedal is {article} {effect} at {model.rate_hz:g} Hz: {sweep}.", flush=True
        )
        return render(model, dry)
    print(
        f"The hidden pedal has 4 stages, feedback 0.7, and a {1 / _PERIOD_SECONDS} Hz triangle "
        "sweep from 637 to 2546 Hz.",
        flush=True,
    )
    sweep = reference.triangle_sweep(len(dry), _RATE_HZ, _PERIOD_SECONDS)
    return reference.digital_phaser(dry, _RATE_HZ, sweep)
