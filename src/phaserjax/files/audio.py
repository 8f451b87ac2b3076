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
_WRITABLE = ("WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "MP3", "OGG")
_WAV_BYTES = 2**32 - 2**16
_UNKNOWN_SIZES = (0, 2**31 - 1, 2**32 - 1)  # What a writer that could not seek puts in a header.


class Reader:
    """An open audio file whose header is within the limits."""

    def __init__(self, path: Path, file: soundfile.SoundFile, descriptor: int) -> None:
        self._path, self._file, self._descriptor = path, file, descriptor
        self.sample_rate = check_integer(
            f"The sample rate of {path}", file.samplerate, *limits.SAMPLE_RATE_HZ
        )
        self.channels = check_integer(
            f"The number of channels in {path}", file.channels, 1, limits.CHANNELS
        )
        self.length, self.position = file.frames, 0
        if self.length > 2**62:
            raise PhaserError(f"The header of {path} gives no length. {_conversion(path)}")
        if _is_truncated(file):
            self._warn_truncated()

    def skip(self, samples: int) -> None:
        if samples and self._file.seekable():
            self.position = self._file.seek(samples)
        for _ in self.blocks(samples - self.position):
            pass

    def blocks(self, most: int | None = None, size: int = _BLOCK_SAMPLES) -> Iterator[np.ndarray]:
        """Up to `most` more samples, as finite float32 (samples, channels)."""
        stop = self.length if most is None else min(self.length, self.position + most)
        while self.position < stop:
            try:
                block = self._file.read(min(stop - self.position, size), "float32", always_2d=True)
            except soundfile.SoundFileError as error:
                raise PhaserError(
                    f"{self._path} is truncated or damaged. Copy or export it again."
                ) from error
            if not len(block):
                if stop - self.position > self.sample_rate // 10:  # An MP3's length may be a guess.
                    self._warn_truncated()
                return
            name = f"{self._path}, after {self.position / self.sample_rate:.1f} s,"
            self.position += len(block)
            yield as_audio(block, name)
        if self.position == self.length and self._file.format == "MP3":
            self._check_all_decoded()

    def _check_all_decoded(self) -> None:
        """Without a length in its header, libsndfile guesses one, and stops there."""
        rest = os.read(self._descriptor, 2**16)
        if len(re.findall(rb"\xff[\xfb\xfa\xf3\xf2\xe3]", rest)) > max(8, len(rest) // 1_500):
            raise PhaserError(
                f"The header of {self._path} gives too short a length. {_conversion(self._path)}"
            )

    def _warn_truncated(self) -> None:
        message = f"{self._path} is truncated: it ends before its header says."
        warnings.warn(f"{message} The part that is there is used.", PhaserWarning, stacklevel=2)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Reader]:
    """By its contents, whatever its name. No audio has been read yet."""
    with contextlib.ExitStack() as stack:
        try:
            raw = stack.enter_context(path.open("rb", buffering=0))
            is_mp4 = raw.read(8)[4:] == b"ftyp"
            raw.seek(0)
        except OSError as error:
            raise PhaserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        if is_mp4:
            raise PhaserError(f"{path} is M4A or MP4, which cannot be read. {_conversion(path)}")
        try:  # libsndfile may close a descriptor that it refuses, so it gets its own.
            file = stack.enter_context(soundfile.SoundFile(os.dup(raw.fileno())))
        except soundfile.SoundFileError as error:
            raise PhaserError(
                f"{path} is not audio that can be read, or is truncated within its header. Export "
                "it again as WAV, AIFF, CAF, W64, FLAC, MP3 or Ogg."
            ) from error
        yield Reader(path, file, raw.fileno())


def read(
    path: Path, start_seconds: float = 0.0, seconds: float | None = None
) -> tuple[np.ndarray, int]:
    """(samples, channels) and the sample rate, of a part short enough to fit."""
    with opened(path) as reader:
        rate, start = reader.sample_rate, round(start_seconds * reader.sample_rate)
        if start > reader.length:
            raise PhaserError(
                f"start_seconds is past the end of {path}, at {reader.length / rate:.2f} s."
            )
        length = min(
            reader.length - start, reader.length if seconds is None else round(seconds * rate)
        )
        limits.check_seconds(str(path), length / rate)
        if length * reader.channels > limits.FIT_SAMPLES:
            raise PhaserError(
                f"{path} has {length * reader.channels} samples in all its channels, where the "
                f"limit is {limits.FIT_SAMPLES}. Export only the channel and part that you need."
            )
        reader.skip(start)
        return np.concatenate(
            [np.zeros((0, reader.channels), np.float32), *reader.blocks(length)]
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
    if kind not in _WRITABLE:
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


def _conversion(path: Path) -> str:
    names = (shlex.quote(str(p)) for p in (path, path.with_name(f"{path.stem}-converted.wav")))
    return "Convert it with: ffmpeg -i {} -c:a pcm_f32le {}".format(*names)
