"""The flags that set a model's knobs and controls."""

from typing import Any

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserError

_KNOBS = {
    "rate_hz": "The LFO rate, 0 to 20, or to 110 for a tremolo.",
    "phase": "The LFO phase at the first sample, in cycles.",
    "depth": "The sweep's width, 0 to 2 times the captured one.",
    "centre_hz": "The middle of a phaser's or a wah's sweep, 50 to 10000.",
    "centre_ms": "The middle of a delay's sweep, 0.1 to 40.",
    "resonance": "A wah's Q, 0.3 to 30.",
    "drive": "The level that stages that bend see, 0 (linear) to 10 times the captured one.",
    "feedback": "The peak loop gain, -0.98 to 0.98.",
    "mix": "0 is dry only and 1 is wet only.",
    "stereo_phase": "How far the right channel's LFO leads, in cycles. Turns mono to stereo.",
    "second_rate_hz": "A second LFO's rate, 0 to 20.",
    "second_phase": "Its phase at the first sample, in cycles.",
    "second_depth": "Its width, 0 to 2 times the captured one.",
    "drift": "How far the LFO strays by chance: 0 is steady, 1 is as recorded, and 10 the most.",
    "drift_seed": "Which path it then takes, 0 to 1000.",
    "sensitivity": "The level that an envelope sees, 0 to 10 times the captured one.",
    "attack_seconds": "That envelope's attack, 0 to 2.",
    "release_seconds": "Its release, 0 to 5.",
    "drive_before": "How much of a drive before the pedal to keep: 0 switches it off, 1 is all.",
    "tremolo": "The same for a tremolo after the pedal.",
    "tremolo_rate_hz": "That tremolo's rate, 0 to 20.",
    "tremolo_phase": "Its phase at the first sample, in cycles.",
    "drive_after": "How much of a drive after the pedal to keep, 0 to 1.",
    "cabinet": "How much of a cabinet, or another fixed response, to keep, 0 to 1.",
    "level_db": "Added to the output's level, -60 to 40.",
}


def define(values: flags.FlagValues) -> None:
    options.define_pots(values)
    for name, text in _KNOBS.items():
        options.define(values, name, float, text)
    text = "Any knobs or controls by name, such as room=0,feedback_trim=0.2,sync=1/8."
    options.define(values, "knobs", str, text)
    options.define(values, "bpm", float, "The tempo that sets the LFO rate, in quarter notes.")


def given(values: flags.FlagValues) -> dict[str, Any]:
    """All that they set but the pots."""
    found = {name: values[name].value for name in (*_KNOBS, "bpm")}
    found = {name: value for name, value in found.items() if value is not None}
    listed = options.knobs(values.knobs)
    if twice := sorted(found.keys() & listed.keys()):
        raise PhaserError(f"{twice[0]} has a flag of its own. Give it once, as --{twice[0]}.")
    return found | listed
