"""Takes a known pedal out of a recording that has no dry side.

It finds the pedal's rate and phase in the audio, follows them through a long file, and writes what
the pedal was given. What a notch took below the noise stays lost."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from absl import flags

from phaserjax.cli import options
from phaserjax.cli.progress import Meter
from phaserjax.errors import PhaserError, PhaserWarning

_LOCKING_SECONDS = 60.0  # The lock is made on the loudest part of this much, from the first sound.


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "wet", "The recording from after the pedal, of any length.")
    options.define_path(values, "output", "The file to write.")
    options.define_pots(values)
    options.define(values, "knobs", str, "Knobs to set first, such as drive_before=0,mix=0.4.")
    text = "About the share of the audio's power that is noise or the model's error."
    options.define(values, "regularisation", float, text, 2e-4)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import audio
    from phaserjax.fitting.wet_only import blind_lock, inversion

    source, output = options.path(values.wet), options.path(values.output)
    options.check_distinct(output, source, *options.model_files(values))
    model = options.read_board(values, options.knobs(values.knobs))
    with audio.opened(source) as sound, contextlib.closing(Meter()) as meter:
        rate, unheard = sound.sample_rate, list[bool]()
        inversion.check_linear(model, rate)
        if model.lfos():
            meter("lock", 0, 0)
            model = _locked(model, source)

        def follow(model: Any, piece: Any) -> Any:
            """An analog LFO drifts, so each piece is locked again if the pedal is heard in it."""
            if not (model.lfos() and blind_lock.is_enough(piece[:, 0], rate)):
                return model
            near = blind_lock.locked(model, piece[:, 0], rate, is_near=True)
            found = near if near.is_heard else blind_lock.locked(model, piece[:, 0], rate)
            unheard.append(not found.is_heard)
            return found.model if found.is_heard else model

        def blocks() -> Iterator[Any]:
            for block in sound.blocks():
                meter("undo (s)", sound.position // rate, -(-sound.length // rate))
                yield block

        dry = inversion.undo_blocks(model, blocks(), rate, values.regularisation, follow)
        audio.write_blocks(output, dry, rate, sound.length, sound.channels)
    if any(unheard):
        message = (
            f"The pedal was not heard in {sum(unheard)} of the file's {len(unheard)} pieces, and "
            "its LFO was taken to run on through them. If it was off there, they are now wrong."
        )
        warnings.warn(message, PhaserWarning, stacklevel=1)
    print(f"Wrote {output}")


def _locked(model: Any, source: Any) -> Any:
    import numpy as np

    from phaserjax.files import audio
    from phaserjax.fitting.locking import relock
    from phaserjax.fitting.wet_only import blind_lock

    with audio.opened(source) as sound:
        rate, start, heard = sound.sample_rate, 0, list[np.ndarray]()
        for block in sound.blocks():
            if heard or block.any():
                heard.append(block[:, 0].copy())
            else:
                start += len(block)
            if sum(map(len, heard)) >= _LOCKING_SECONDS * rate:
                break
    found = blind_lock.locked(model, np.concatenate([np.zeros(0, np.float32), *heard]), rate)
    if not found.is_heard:
        raise PhaserError(blind_lock.not_heard(found))
    model = relock.started_at(found.model, -start / rate)
    print(f"rate        {found.rate_hz:.4f} Hz\nphase       {model.lfos()[0][1]:.4f} cycles")
    print(
        f"confidence  {found.confidence:.1f}; it takes {blind_lock.LEAST_CONFIDENCE:g} to be sure"
    )
    return model
