"""Fits the presets, from the lossless modulation_fx recordings.

The pedals were recorded by A. Carson, A. Wright and S. Bilbao. Only parameters are kept.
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


def main() -> None:
    for name, setting in _SETTINGS.items():
        dry = recordings.read("modulation_fx/input_clip0_input.wav")
        wet = recordings.read(f"modulation_fx/{setting}_clip0_target.wav")
        with tempfile.TemporaryDirectory() as folder:
            result = runner.fit(dry, wet, Path(folder))
        print(f"{name}\n{result}")
        # The clip's own phase means nothing to other audio. The gain stays as it was captured.
        phaserjax.save(result.model.with_knobs(phase=0), Path(runner.OUT.value) / f"{name}.json")


if __name__ == "__main__":
    runner.main(main)
