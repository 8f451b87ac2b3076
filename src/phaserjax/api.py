"""`fit`: joins the fitting pipeline to checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from phaserjax.arrays import as_audio
from phaserjax.config import Config
from phaserjax.engines import recurrence
from phaserjax.errors import PhaserError
from phaserjax.files import atomic
from phaserjax.files.checkpoints import Checkpoints
from phaserjax.fitting.outcome.result import Result
from phaserjax.fitting.recipes import clips_recipe, pipeline
from phaserjax.fitting.recipes.start_recipe import Start
from phaserjax.fitting.running.job import Job, Progress
from phaserjax.fitting.running.train import Training
from phaserjax.fitting.select.ledger import Decision
from phaserjax.fitting.wet_only.stretches import Track
from phaserjax.model.graph.block import Block


def fit(
    x: Any,
    y: Any,
    cfg: Config,
    *,
    progress: Callable[[Progress], None] | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    resume: bool = True,
    start: Block | None = None,
    hold: str | Sequence[str] = (),
    ranges: Mapping[str, tuple[float, float]] | None = None,
    loss: Callable[[Any, Any], Any] | None = None,
    optimizer: Any = None,
) -> Any:
    """Learns the pedal that turned `x` into `y`.

    Ctrl-C or SIGTERM returns the best model so far, with `result.finished` false: check that in a
    loop of fits. A second Ctrl-C raises `KeyboardInterrupt`.

    Args:
        x, y: The dry and wet recordings, as arrays or lists of floats or integer PCM. They need
            not be aligned, or of one length. With None for `x`, it learns from `y` alone.
        cfg: The sample rate, and any other settings.
        progress: Called as the fit goes, with `stage`, `done`, `total` and `esr` in a named tuple.
        checkpoint_dir: Where to keep checkpoints. By default none are written.
        resume: Go on from the checkpoint there, if there is one. If false, it is replaced.
        start: A pedal or a graph whose structure is kept. Its numbers are found wherever they
            start, and its LFOs' waves are learned. By default the structure is found too.
        hold: The parameters of `start` that stay as they are: by full name, by a part that holds
            them, or with a `*`, as in ["pre", "*.damping"]. An LFO's wave is its "shape".
        ranges: The least and the most for any others, by the same patterns, as in
            {"*.rate_hz": (0.4, 0.6)}. By default each has the range that its block declares.
        loss, optimizer: With either, the paper recipe or a `start` is trained with optax. `loss`
            takes the wet side and the estimate, both (samples,), to a scalar, as those of
            `phaserjax.metrics` do; by default it is the ESR. `optimizer` is by default Adam.

    Returns:
        A `Result`: the model, its errors, and what was found of the recordings. With no `x` it is
        a `WetResult`, which has a confidence in place of the errors.

    Raises:
        PhaserError: If the audio or the checkpoint cannot be used. Problems that still leave a
            model are in `result.warnings`.

    Examples:
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 44_100)
        >>> pedal = phaserjax.Tremolo.typical("tremolo", 44_100)
        >>> cfg = phaserjax.Config(sample_rate=44_100, effect="tremolo")
        >>> result = phaserjax.fit(dry, phaserjax.render(pedal, dry), cfg)
        >>> round(result.model.rate_hz, 2), result.esr < 1e-4
        (5.0, True)
    """
    check_config(cfg)
    given = Start.checked(start, hold, ranges, cfg)
    training = Training.checked(loss, optimizer, cfg)
    if x is None:
        if training:
            raise PhaserError("A loss or an optimizer needs the dry side. Drop it, or give x.")
        cfg = dataclasses.replace(cfg, sample_rate=cfg.wet_sample_rate or cfg.sample_rate)
        return run_wet_only(_track(y, cfg), cfg, given, progress, checkpoint_dir, resume)
    if training and not (given or cfg.recipe == "paper"):
        raise PhaserError(
            "The auto recipe is least squares, and takes no loss or optimizer. Fit without them "
            'and pass that model as start, or use recipe="paper".'
        )
    return run(x, y, cfg, progress, checkpoint_dir, resume, start=given, training=training)


@recurrence.off_mesh
def fit_clips(
    clips: Iterable[tuple[Any, Any]],
    cfg: Config,
    *,
    progress: Callable[[Progress], None] | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    resume: bool = True,
) -> Result:
    """Learns one pedal from several clips of one setting, each at its own LFO phase and latency.

    The clips may be far shorter than the LFO's cycle, if together they cover it. The model is at
    the phase of the first clip that agrees with the rest, and `result.clips` has each one's.

    Args:
        clips: Pairs of a dry and a wet recording, as `fit` takes them. They are fitted in mono.
        cfg, progress, checkpoint_dir, resume: As for `fit`.

    Returns:
        As `fit` does. Its ESR is that of all the clips, less the first 0.1 s of each.

    Raises:
        PhaserError: If a clip or the checkpoint cannot be used.

    Examples:
        >>> dry = np.random.default_rng(0).normal(0, 0.1, 44_100)
        >>> pedal = phaserjax.Tremolo.typical("tremolo", 44_100)
        >>> cfg = phaserjax.Config(sample_rate=44_100, effect="tremolo")
        >>> clips = [(dry, phaserjax.render(pedal, dry, phase=phase)) for phase in (0.1, 0.6)]
        >>> [round(clip.phase, 2) for clip in phaserjax.fit_clips(clips, cfg).clips]
        [0.1, 0.6]
    """
    check_config(cfg)
    pairs = list(clips) if isinstance(clips, Iterable) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise PhaserError("clips is not a list of pairs. Pass [(dry, wet), (dry, wet), …].")
    with open_job(progress, checkpoint_dir, resume, None) as job:
        return clips_recipe.fit(pairs, cfg, job)


def check_config(cfg: Any) -> None:
    if not isinstance(cfg, Config):
        raise PhaserError(f"cfg is {cfg!r:.60}; pass phaserjax.Config(sample_rate=…).")


@recurrence.off_mesh
def run(
    x: Any,
    y: Any,
    cfg: Config,
    progress: Callable[[Progress], None] | None,
    checkpoint_dir: str | os.PathLike[str] | None,
    resume: bool,
    skipped_seconds: float = 0.0,
    announce: Callable[[Decision], None] | None = None,
    start: Start | None = None,
    training: Training | None = None,
) -> Result:
    """`fit`, for audio that may start part-way into the user's files. `announce` is told of
    each decision as it is made."""
    with open_job(progress, checkpoint_dir, resume, announce) as job:
        return pipeline.fit(x, y, cfg, job, skipped_seconds, start, training)[0]


@recurrence.off_mesh
def run_wet_only(
    track: Track,
    cfg: Config,
    start: Start | None,
    progress: Callable[[Progress], None] | None,
    checkpoint_dir: str | os.PathLike[str] | None,
    resume: bool,
) -> Any:
    from phaserjax.fitting.recipes import wet_recipe  # It imports SciPy, which is slow.

    with open_job(progress, checkpoint_dir, resume, None) as job:
        return wet_recipe.fit(track, cfg, start, job)


def _track(y: Any, cfg: Config) -> Track:
    audio, fs = as_audio(y, "The wet side"), cfg.sample_rate
    audio = audio[:, None] if audio.ndim == 1 else audio if len(audio) > audio.shape[1] else audio.T
    audio = audio[round(cfg.start_seconds * fs) :]
    audio = audio[: round(cfg.duration_seconds * fs)] if cfg.duration_seconds else audio
    return Track(lambda: (audio[i : i + fs] for i in range(0, len(audio), fs)), len(audio))


@contextlib.contextmanager
def open_job(
    progress: Callable[[Progress], None] | None,
    checkpoint_dir: str | os.PathLike[str] | None,
    resume: bool,
    announce: Callable[[Decision], None] | None,
) -> Iterator[Job]:
    store = None
    if checkpoint_dir is not None:
        atomic.check_writable(Path(checkpoint_dir))
        store = Checkpoints(Path(checkpoint_dir), resume=resume)
    # A fit has threads of its own, and BLAS's would spin on the cores that those need.
    with _stop_requests() as requested, threadpool_limits(1, "blas"):
        try:
            yield Job(progress, requested.is_set, store, announce)
        finally:
            if store:
                store.wait()


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turns SIGINT and SIGTERM into an event, then hands them back."""
    requested = threading.Event()

    def handle(number: int, _: Any) -> None:
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(
                    signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL
                )
        yield requested
