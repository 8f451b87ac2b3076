"""`capture`: joins a capture to checkpoints and Ctrl-C."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from phaserjax import api
from phaserjax.config import Config
from phaserjax.engines import recurrence
from phaserjax.errors import PhaserError
from phaserjax.fitting.capture import capturing
from phaserjax.fitting.capture.findings import Capture
from phaserjax.fitting.running.job import Progress
from phaserjax.fitting.select.ledger import Decision


def capture(
    takes: Sequence[Mapping[str, Any]],
    pots: Sequence[str],
    cfg: Config,
    *,
    progress: Callable[[Progress], None] | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    resume: bool = True,
) -> Capture:
    """Learns a pedal with its own pots, from takes at several settings.

    Ctrl-C or SIGTERM writes the checkpoint, and raises `KeyboardInterrupt`.

    Args:
        takes: Each has "dry" and "wet", as `fit` takes them; its setting of each pot, under the
            pot's name; and perhaps a "name". A number, on any scale, is a pot's, and a word a
            switch's.
        pots: The pots' names. "rate_hz" needs no setting: it is the LFO's rate, as measured.
        cfg, progress, checkpoint_dir, resume: As for `fit`.

    Returns:
        The model with its pots, and its error on each take.

    Raises:
        PhaserError: If a setting is missing, or a take cannot be used or is from another pedal.

    Examples:
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 44_100)
        >>> pedal = phaserjax.Tremolo.typical("tremolo", 44_100)
        >>> cfg = phaserjax.Config(sample_rate=44_100, effect="tremolo")
        >>> wets = {knob: phaserjax.render(pedal, dry, depth=knob / 10) for knob in (4, 10)}
        >>> takes = [{"dry": dry, "wet": wet, "depth": knob} for knob, wet in wets.items()]
        >>> model = phaserjax.capture(takes, ["depth"], cfg).model.with_pots(depth=7)
        >>> between = phaserjax.render(pedal, dry, depth=0.7)
        >>> phaserjax.esr(between, phaserjax.render(model, dry)) < 1e-3
        True
    """
    api.check_config(cfg)
    if isinstance(pots, str) or not all(isinstance(pot, str) for pot in pots):
        raise PhaserError(f'pots is {pots!r:.60}; pass a list of names, such as ["rate_hz"].')
    recordings = []
    for number, take in enumerate(takes, 1):
        if not (isinstance(take, Mapping) and {"dry", "wet"} <= take.keys()):
            raise PhaserError(f'Take {number} is not a dictionary with "dry" and "wet". Pass one.')
        name = str(take.get("name", f"take {number}"))
        recordings.append(capturing.Recording(name, take["dry"], take["wet"], take, cfg))
    return run(recordings, list(pots), progress, checkpoint_dir, resume)


@recurrence.off_mesh
def run(
    recordings: Sequence[capturing.Recording],
    pots: Sequence[str],
    progress: Callable[[Progress], None] | None,
    checkpoint_dir: str | os.PathLike[str] | None,
    resume: bool,
    announce: Callable[[Decision], None] | None = None,
) -> Capture:
    """`capture`, for takes that each have settings of their own."""
    with api.open_job(progress, checkpoint_dir, resume, announce) as job:
        return capturing.capture(recordings, pots, job)
