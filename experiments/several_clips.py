"""`fit_clips` on three clips of a real pedal, against a fit of each alone, on a fourth clip.

The three are the two halves of clip 0, and clip 1. The LFO is re-locked and its wander followed.
"""

import functools
from pathlib import Path

import phaserjax
from support import recordings, runner

_SETTINGS = "SS-A", "SS-B", "SS-D", "BF-2-C"


def run(setting: str, folder: Path) -> list[runner.Row]:
    (dry, wet), second, fourth = (
        [recordings.read(f"modulation_fx/{name}_clip{n}_{side}.wav") for name, side in sides]
        for n in (0, 1, 4)
        for sides in [(("input", "input"), (setting, "target"))]
    )
    half, cfg = len(dry) // 2, phaserjax.Config(sample_rate=recordings.RATE_HZ)
    clips = [(dry[:half], wet[:half]), (dry[half:], wet[half:]), tuple(second)]
    results = [phaserjax.fit_clips(clips, cfg), *(phaserjax.fit(*clip, cfg) for clip in clips)]
    together, *alone = (
        100 * phaserjax.evaluate(result.model, *fourth, follow_wander=True).esr
        for result in results
    )
    return [{"setting": setting, "together": together, "best": min(alone), "worst": max(alone)}]


def main() -> None:
    runs = {setting: functools.partial(run, setting) for setting in _SETTINGS}
    if rows := runner.sweep(runs, experiment="several_clips"):
        runner.write_table("several_clips", rows)


if __name__ == "__main__":
    runner.main(main)
