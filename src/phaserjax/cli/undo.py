"""Takes a pedal out of a recording that has no dry side.

With no --model it learns the pedal first. It finds the LFO's rate and phase in each channel,
follows them through a long file, and writes what the pedal was given. What a notch took below the
noise stays lost."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags

from phaserjax.cli import options
from phaserjax.cli.progress import Meter
from phaserjax.errors import PhaserError, PhaserWarning

_LOCKING_SECONDS = 60.0  # The lock is made on the loudest part of this much, from the first sound.
_LEARNED_SECONDS = 10.0
_NEAR_CONFIDENCE = 3.0  # With no search of rates, chance reaches less.


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values, "Default: learned.")
    options.define_path(values, "wet", "The recording from after the pedal, of any length.")
    options.define_path(values, "output", "The file to write.")
    options.define_pots(values)
    options.define(values, "knobs", str, "Knobs to set first, such as drive_before=0,mix=0.4.")
    text = "About the share of the audio's power that is noise or the model's error."
    options.define(values, "regularisation", float, text, 2e-4)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import audio
    from phaserjax.fitting.wet_only import blind_lock, inversion
    from phaserjax.model.graph import stereo

    source, output = options.path(values.wet), options.path(values.output)
    options.check_distinct(output, source, *(options.model_files(values) if values.model else ()))
    knobs, first = options.knobs(values.knobs), 0
    if values.model:
        model = options.read_board(values, knobs)
    elif values.part or values.then or values.pots:
        raise flags.Error("--part, --then and --pots go with --model; give that, or drop them")
    else:
        model, first = _learned(source)
        model = model.with_knobs(**knobs)
    with audio.opened(source) as sound, contextlib.closing(Meter()) as meter:
        rate, unheard = sound.sample_rate, list[bool]()
        inversion.check_linear(model, rate)
        models = [stereo.at_side(model, c % 2) for c in range(sound.channels)]
        if model.lfos():
            meter("lock", 0, 0)
            models = _locked(model, source, first)

        def follow(model: Any, side: Any) -> Any:
            """An analog LFO drifts, so each piece is locked again if the pedal is heard in it."""
            if not (model.lfos() and blind_lock.is_enough(side, rate)):
                return model
            for is_near in True, False:
                found, confidence = blind_lock.locked(model, side, rate, is_near=is_near)
                if confidence >= (_NEAR_CONFIDENCE if is_near else blind_lock.LEAST_CONFIDENCE):
                    unheard.append(False)
                    return found
            unheard.append(True)
            return model

        def blocks() -> Iterator[Any]:
            for block in sound.blocks():
                meter("undo (s)", sound.position // rate, -(-sound.length // rate))
                yield block

        dry = inversion.undo_blocks(models, blocks(), rate, values.regularisation, follow)
        audio.write_blocks(output, dry, rate, sound.length, sound.channels)
    if any(unheard):
        message = (
            f"The pedal was not heard in {sum(unheard)} of the file's {len(unheard)} pieces, and "
            "its LFO was taken to run on through them. If it was off there, they are now wrong."
        )
        warnings.warn(message, PhaserWarning, stacklevel=1)
    print(f"Wrote {output}")


def _learned(source: Path) -> tuple[Any, int]:
    """The pedal, and the first sample of the stretch in which it is clearest."""
    from phaserjax import api
    from phaserjax.cli import fit, run_folder, wet_only

    track, cfg = wet_only.track_of(source, fit.unread_config({}))
    with run_folder.metered() as meter:
        result = api.run_wet_only(track, cfg, None, meter, None, resume=False)
    if not result.finished:
        raise KeyboardInterrupt
    wet_only.check_heard(result)
    print(result.text(with_warnings=False), flush=True)
    for warning in result.warnings:
        warnings.warn(warning, PhaserWarning, stacklevel=1)
    return result.model, round(result.start_seconds * cfg.sample_rate)


def _locked(model: Any, source: Path, start: int) -> list[Any]:
    """Each channel's model, from the audio after sample `start`."""
    import numpy as np

    from phaserjax.files import audio
    from phaserjax.fitting.locking import relock
    from phaserjax.fitting.wet_only import blind_lock

    with audio.opened(source) as sound:
        rate, heard = sound.sample_rate, [np.zeros((0, sound.channels), np.float32)]
        most = (_LEARNED_SECONDS if start else _LOCKING_SECONDS) * rate
        sound.skip(start)
        for block in sound.blocks():
            if heard[1:] or block.any():
                heard.append(block.copy())
            else:
                start += len(block)
            if sum(map(len, heard)) >= most:
                break
    found = blind_lock.of_channels(model, y := np.concatenate(heard), rate)
    if not found.is_heard:
        raise PhaserError(blind_lock.doubt_of(found, y))
    if doubt := blind_lock.doubt_of(found, y):
        warnings.warn(doubt, PhaserWarning, stacklevel=1)
    phase = relock.started_at(found.model, -start / rate).lfos()[0][1]
    print(f"rate        {found.rate_hz:.4f} Hz\nphase       {phase:.4f} cycles")
    least = blind_lock.LEAST_CONFIDENCE
    print(f"confidence  {found.confidence:.1f}; it takes {least:g} to be sure")
    return [own and relock.started_at(own, -start / rate) for own in found.channels]
