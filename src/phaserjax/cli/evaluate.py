"""Scores a model on another take, re-locking only latency, LFO rate and phase.

`render --rate_hz --phase` with the values printed gives the audio that was scored."""

import dataclasses
import json
import warnings

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserWarning


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_sides(values)
    options.define_engine(values)
    options.define(values, "json", bool, "Print JSON, with the ESR as a fraction.", False)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import model_file
    from phaserjax.fitting.recipes.evaluate import evaluate

    model = model_file.load(options.path(values.model))
    (dry, dry_rate), (wet, wet_rate), notes = options.read_sides(values)
    channels = {"dry_channel": values.dry_channel, "wet_channel": values.wet_channel}
    score = evaluate(
        model, dry, wet, dry_rate, wet_sample_rate=wet_rate, engine=values.engine, **channels
    )
    score = dataclasses.replace(score, warnings=(*score.warnings, *notes))
    if values.json:
        print(json.dumps(dataclasses.asdict(score), indent=2))
    else:
        print(f"ESR      {100 * score.esr:.3g}%, with the LFO re-locked")
        print(f"rate     {score.rate_hz:.7f} Hz\nphase    {score.phase:.6f} cycles")
        print(f"latency  {score.latency_samples:.2f} samples")
        for correction in score.corrections:
            print(f"Corrected: {correction}")
    for warning in score.warnings:
        warnings.warn(warning, PhaserWarning, stacklevel=1)
