"""Reads and writes audio files, in pieces, with errors that say what to do."""

import contextlib
import os
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile

from phaserjax import limits
from phaserjax.arrays import as_audio
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.files import atomic

_BLOCK_SAMPLES = 2**16
_FORMATS = {"AIF": "AIFF", "AIFC": "AIFF", "WAVE": "WAV", "BWF": "WAV", "OGA": "OGG"}
_WAV_BYTES = 2**32 - 2**16
_UNKNOWN_SIZES = (0, 2**31 - 1, 2**32 - 1)  # What a writer that could not seek puts in a header.


@contextlib.contextmanager
def opened(path: Path) -> Iterator[soundfile.SoundFile]:
    """A file whose header is within the limits. No audio has been read yet."""
    try:
        with path.open("rb") as raw:
            start = raw.read(12)
    except OSError as error:
        raise PhaserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if start[4:8] == b"ftyp":
        names = (shlex.quote(str(p)) for p in (path, path.with_name(f"{path.stem}-converted.wav")))
        raise PhaserError(
            f"{path} is M4A or MP4, which cannot be read. Convert it with: "
            + "ffmpeg -i {} -c:a pcm_f32le {}".format(*names)
        )
    try:
        file = soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path)
    except (soundfile.SoundFileError, TypeError) as error:  # TypeError: a name that ends in .raw.
        raise PhaserError(
            f"{path} is not audio that can be read, or is truncated within its header. Export it "
            "again as WAV, AIFF, CAF, W64, FLAC, MP3 or Ogg."
        ) from error
    with file:
        check_integer(f"The sample rate of {path}", file.samplerate, *limits.SAMPLE_RATE_HZ)
        check_integer(f"The number of channels in {path}", file.channels, 1, limits.CHANNELS)
        if _is_truncated(file):
            warnings.warn(_truncated(path), PhaserWarning, stacklevel=2)
        yield file


def blocks(
    file: soundfile.SoundFile, path: Path, most: int | None = None, size: int = _BLOCK_SAMPLES
) -> Iterator[np.ndarray]:
    """Up to `most` finite float32 samples from where the file stands, as (samples, channels)."""
    left = file.frames - file.tell() if most is None else min(most, file.frames - file.tell())
    while left > 0:
        try:
            block = file.read(min(left, size), "float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise PhaserError(
                f"{path} is truncated or damaged. Copy or export it again."
            ) from error
        if not len(block):
            if left > file.samplerate // 10:  # An MP3's length may be an estimate.
                warnings.warn(_truncated(path), PhaserWarning, stacklevel=2)
            return
        left -= len(block)
        yield as_audio(
            block, f"{path}, after {(file.tell() - len(block)) / file.samplerate:.1f} s,"
        )


def read(
    path: Path, start_seconds: float = 0.0, seconds: float | None = None
) -> tuple[np.ndarray, int]:
    """(samples, channels) and the sample rate, of a part short enough to fit."""
    with opened(path) as file:
        rate = file.samplerate
        start = round(start_seconds * rate)
        if start > file.frames:
            raise PhaserError(
                f"start_seconds is past the end of {path}, at {file.frames / rate:.2f} s."
            )
        length = (
            file.frames - start
            if seconds is None
            else min(file.frames - start, round(seconds * rate))
        )
        limits.check_seconds(str(path), length / rate)
        if length * file.channels > limits.FIT_SAMPLES:
            raise PhaserError(
                f"{path} has {length * file.channels} samples in all its channels, where the limit "
                f"is {limits.FIT_SAMPLES}. Export only the channel and the part that you need."
            )
        if start:
            file.seek(start)
        return np.concatenate(
            [np.zeros((0, file.channels), np.float32), *blocks(file, path, length)]
        ), rate


def write(path: Path, audio: np.ndarray, sample_rate: int) -> None:
    columns = audio.reshape(len(audio), -1)
    write_blocks(path, [columns], sample_rate, *columns.shape)


def write_blocks(
    path: Path, source: Iterable[np.ndarray], sample_rate: int, length: int, channels: int
) -> None:
    """Atomically, as 32-bit float where the format has it, else 24-bit, else as it must be."""
    kind = path.suffix[1:].upper()
    kind = _FORMATS.get(kind, kind)
    if kind not in soundfile.available_formats() or kind == "RAW":
        raise PhaserError(f"{path} does not name an audio format. End it in .wav, .flac or .aiff.")
    if 4 * length * channels > _WAV_BYTES and kind in ("WAV", "AIFF"):
        if kind == "AIFF":
            raise PhaserError(f"{path} would pass AIFF's limit of 4 GB. End it in .wav or .caf.")
        kind = "RF64"
    subtype = next((s for s in ("FLOAT", "PCM_24") if soundfile.check_format(kind, s)), None)
    peak = 0.0
    with atomic.replacing(path) as temporary:
        try:
            name = os.fsencode(temporary) if os.name == "posix" else temporary
            with soundfile.SoundFile(
                name, "w", sample_rate, channels, subtype, format=kind
            ) as file:
                for block in source:
                    peak = max(peak, float(np.abs(block).max(initial=0)))
                    # In pieces, because the Vorbis encoder overflows its stack on a long write.
                    for start in range(0, len(block), _BLOCK_SAMPLES):
                        piece = block[start : start + _BLOCK_SAMPLES]
                        file.write(piece if subtype == "FLOAT" else np.clip(piece, -1, 1))
        except (soundfile.SoundFileError, AssertionError) as error:  # The second: a short write.
            raise PhaserError(
                f"Cannot write {path}: the disk is full, or {kind} cannot hold {channels} "
                f"channel(s) at {sample_rate} Hz. Free some space, or use .wav."
            ) from error
    if subtype != "FLOAT" and peak > 1:
        warnings.warn(
            f"{path} is clipped: the audio peaks at {20 * np.log10(peak):+.1f} dBFS, and {kind} "
            "stops at 0. Write a .wav, which is floating-point, or lower the input.",
            PhaserWarning,
            stacklevel=2,
        )


def _is_truncated(file: soundfile.SoundFile) -> bool:
    """Whether libsndfile's log notes an unended Ogg stream, or a chunk longer than the file."""
    claims = re.findall(
        r"(?:data|SSND|riff|Riff size) *: (\d+) \(should be (\d+)\)", file.extra_info
    )
    return "lacks an end-of-stream" in file.extra_info or any(
        int(claim) > int(real) + 8 and int(claim) not in _UNKNOWN_SIZES for claim, real in claims
    )


def _truncated(path: Path) -> str:
    return f"{path} is truncated: it ends before its header says. The part that is there is used."
