"""Cuts a wet side of any length into the stretches that are listened to, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from phaserjax.errors import check_integer

SECONDS = 10.0
_WHOLE_FACTOR = 1.5  # A track of up to so many stretches is one.


class Track(NamedTuple):
    """The wet side from the first sample that is used. `blocks` gives it anew at each call, as
    arrays of (samples, channels)."""

    blocks: Callable[[], Iterable[np.ndarray]]
    length: int


class Stretch(NamedTuple):
    """One channel of a track, from its sample number `start`."""

    audio: np.ndarray
    start: int
    channel: int


def of(blocks: Iterable[np.ndarray], sample_rate: int, channel: int | None) -> Iterator[Stretch]:
    """Cuts a track into stretches, from blocks of (samples, channels). All are of one length, so
    the last may overlap the one before. With no `channel`, each is of its loudest."""
    size, start, waiting = round(SECONDS * sample_rate), 0, np.zeros((0, 1), np.float32)
    for block in blocks:
        if channel is not None:
            check_integer("wet_channel", channel, 0, block.shape[1] - 1)
        waiting = np.concatenate([waiting, block]) if len(waiting) else block
        while len(waiting) >= 2 * size:
            yield _one(waiting[:size], start, channel)
            waiting, start = waiting[size:], start + size
    if not start and len(waiting) <= _WHOLE_FACTOR * size:
        yield _one(waiting, 0, channel)
        return
    yield _one(waiting[:size], start, channel)
    if len(waiting) > size:
        yield _one(waiting[-size:], start + len(waiting) - size, channel)


def _one(audio: np.ndarray, start: int, channel: int | None) -> Stretch:
    if channel is None:
        channel = int(np.sum(audio**2, 0, dtype=float).argmax())
    return Stretch(np.ascontiguousarray(audio[:, channel]), start, channel)
