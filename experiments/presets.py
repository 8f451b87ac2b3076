"""Fits the presets, from the modulation_fx recordings and those of the DAFx23 paper.

The pedals were recorded by A. Carson and co-authors: see docs/experiments.md. Only parameters are
kept.
"""

import tempfile
from pathlib import Path

import phaserjax
from support import recordings, runner

_SETTINGS = {
    "small-stone": "SS-B",
    "small-stone-colour": "SS-D",
    "bf-2": "BF-2-C",
    "supervibe": "SV-1-B",
}


def capture_small_stone(folder: Path) -> phaserjax.Capture:
    """All six settings of the paper's third experiment."""
    takes = [recordings.small_stone_take(letter) for letter in "ABCDEF"]
    cfg = phaserjax.Config(sample_rate=recordings.RATE_HZ)
    return phaserjax.capture(takes, ["rate_hz", "colour"], cfg, checkpoint_dir=folder)


def main() -> None:
    out = Path(runner.OUT.value)
    print(full := capture_small_stone(out / "checkpoints"))
    phaserjax.save(full.model, out / "small-stone-full.json")
    for name, setting in _SETTINGS.items():
        dry = recordings.read("modulation_fx/input_clip0_input.wav")
        wet = recordings.read(f"modulation_fx/{setting}_clip0_target.wav")
        with tempfile.TemporaryDirectory() as folder:
            result = runner.fit(dry, wet, Path(folder))
        print(f"{name}\n{result}")
        # The clip's own phase means nothing to other audio. The gain stays as it was captured.
        phaserjax.save(result.model.with_knobs(phase=0), out / f"{name}.json")


if __name__ == "__main__":
    runner.main(main)
