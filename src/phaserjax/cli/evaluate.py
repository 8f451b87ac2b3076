"""Scores a model on another take, re-locking only latency, and LFO rate and phase.

On an aligned take, `render` with the rates and phases printed gives the audio that was scored."""

import dataclasses
import json
import warnings

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserWarning
from phaserjax.wording import percent


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_sides(values)
    options.define_pots(values)
    options.define_engine(values)
    options.define(values, "follow_wander", bool, "Re-lock the LFO's wander too.", False)
    options.define(values, "output", str, "A file for the audio scored, aligned with --wet.")
    options.define(values, "json", bool, "Print JSON, with the ESR as a fraction.", False)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import audio
    from phaserjax.fitting.recipes import evaluate

    model = options.read_board(values)
    if values.output:
        inputs = *options.model_files(values), options.path(values.dry), options.path(values.wet)
        options.check_distinct(options.path(values.output), *inputs)
    (dry, dry_rate), (wet, wet_rate), notes = options.read_sides(values)
    score = evaluate.evaluate(
        model,
        dry,
        wet,
        dry_rate,
        wet_sample_rate=wet_rate,
        dry_channel=values.dry_channel,
        wet_channel=values.wet_channel,
        engine=values.engine,
        follow_wander=values.follow_wander,
        pots=None if values.then else options.pots(values.pots),
    )
    scored, has_lfo = score.audio.reshape(len(score.audio), -1), bool(model.lfos())
    score = dataclasses.replace(score, warnings=(*score.warnings, *notes))
    if values.json:
        print(json.dumps(dataclasses.asdict(score), indent=2))
    else:
        print(f"ESR      {percent(score.steady_esr or 0)}" + ", with the LFO re-locked" * has_lfo)
        if values.follow_wander and has_lfo:
            print(f"followed {percent(score.esr)}, with its wander followed, as in all below")
        print(
            "within   {} to {}, 19 times in 20".format(*map(percent, score.esr_interval or (0, 0)))
        )
        driven = f" and {score.input_gain:.3g} at the input" if score.input_gain != 1 else ""
        print(f"matched  {percent(score.matched_esr or 0)}, at a gain of {score.gain:.4g}{driven}")
        print(f"metrics  {', '.join(f'{k} {x:.4g}' for k, x in score.metrics.items())}")
        if has_lfo:
            print(f"rate     {score.rate_hz:.7f} Hz\nphase    {_cycles(score.phase)}")
        if score.second_rate_hz is not None:
            print(f"second   {score.second_rate_hz:.7f} Hz, {_cycles(score.second_phase or 0)}")
        print(f"latency  {score.latency_samples:.2f} samples")
        for correction in score.corrections:
            print(f"Corrected: {correction}")
    if values.output:
        audio.write(options.path(values.output), scored, wet_rate)
    for warning in score.warnings:
        warnings.warn(warning, PhaserWarning, stacklevel=1)


def _cycles(phase: float) -> str:
    return f"{round(phase, 6) % 1:.6f} cycles"
