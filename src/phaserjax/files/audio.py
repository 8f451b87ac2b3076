"""Reads and writes audio files, in pieces, with errors that say what to do."""

import contextlib
import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from phaserjax import limits
from phaserjax.arrays import as_audio
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.files import atomic, containers

_BLOCK_SAMPLES = 2**16
_FORMATS = {"AIF": "AIFF", "AIFC": "AIFF", "WAVE": "WAV", "BWF": "WAV", "OGA": "OGG"}
_WRITABLE = ("WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "MP3", "OGG")
_WAV_BYTES = 2**32 - 2**16
_COMPRESSED = ("FLAC", "MP3", "OGG")
_VORBIS_RATE_HZ = 200_000  # Above this, the Vorbis encoder crashes the process.
# Encodings whose samples stand alone: a seek is exact, and they can be read with no header.
_PLAIN = ("PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")
# What a writer that could not seek puts in a header: sox's two sizes, then the largest integers.
_UNKNOWN_SIZES = (0x7F00_0000, 0x7FFF_F000, 2**31 - 1, 2**32 - 1)
_FRAME_BYTES = 8 * limits.CHANNELS  # Sox rounds its sizes to a whole frame, of at most this.
_HEADER_BYTES = 2**13  # A file with no samples that is larger than this has lost its length.
# Formats that libsndfile lacks, by their first bytes. Its MP3 decoder must not hunt through them.
_FOREIGN = {
    "M4A or MP4": rb"....ftyp",
    "AAC": rb"\xff[\xf0\xf1\xf8\xf9]",
    "WebM or Matroska": rb"\x1a\x45\xdf\xa3",
    "WavPack": rb"wvpk",
    "WMA": rb"\x30\x26\xb2\x75",
}


class _Sequential(soundfile.SoundFile):
    """A file that is read straight through.

    Soundfile seeks after every read of a seekable file, and a seek makes the MP3 decoder drop the
    bits that a frame borrows from those before it.
    """

    def seekable(self) -> bool:
        return False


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
        if samples and self._file.subtype in _PLAIN:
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
    """Opens an audio file by its contents, whatever its name. No audio has been read yet."""
    with contextlib.ExitStack() as stack:
        try:
            raw = stack.enter_context(path.open("rb", buffering=0))
            signature, overrun = raw.read(8), containers.find_overrun(raw)
            raw.seek(0)
        except OSError as error:
            raise PhaserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        for name, pattern in _FOREIGN.items():
            if re.match(pattern, signature, re.DOTALL):
                raise PhaserError(f"{path} is {name}, which cannot be read. {_conversion(path)}")
        try:  # libsndfile may close a descriptor that it refuses, so it gets its own.
            file = stack.enter_context(_Sequential(os.dup(raw.fileno())))
        except soundfile.SoundFileError as error:
            raise PhaserError(
                f"{path} is not audio that can be read, or is truncated within its header. Export "
                f"it again as WAV, AIFF, CAF, W64, FLAC, MP3 or Ogg. Does it play elsewhere? "
                f"{_conversion(path)}"
            ) from error
        if overrun:
            file = stack.enter_context(_without_header(path, file, overrun))
        if not file.frames and os.fstat(raw.fileno()).st_size > _HEADER_BYTES:
            raise PhaserError(f"The header of {path} gives no length. {_conversion(path)}")
        yield Reader(path, file, raw.fileno())


@contextlib.contextmanager
def _without_header(
    path: Path, declared: soundfile.SoundFile, overrun: containers.Overrun
) -> Iterator[soundfile.SoundFile]:
    """All the samples of a file whose header understates them, from a headerless copy."""
    if declared.subtype not in _PLAIN:
        raise PhaserError(f"The header of {path} gives too short a length. {_conversion(path)}")
    with tempfile.TemporaryFile() as copy:
        _copy_from(path, overrun.start, copy)
        with _Sequential(
            os.dup(copy.fileno()),
            samplerate=declared.samplerate,
            channels=declared.channels,
            subtype=declared.subtype,
            endian=overrun.endian if declared.endian == "FILE" else declared.endian,
            format="RAW",
        ) as whole:
            if whole.frames > declared.frames:
                warnings.warn(
                    f"The header of {path} says {declared.frames / whole.samplerate:.2f} s, but "
                    f"the file holds {whole.frames / whole.samplerate:.2f} s, as when a recorder "
                    "loses power. All of it is used.",
                    PhaserWarning,
                    stacklevel=2,
                )
            yield whole


def _copy_from(path: Path, start: int, copy: BinaryIO) -> None:
    try:
        with path.open("rb") as source:
            source.seek(start)
            shutil.copyfileobj(source, copy)
        copy.seek(0)
    except OSError as error:
        raise atomic.write_error(Path(tempfile.gettempdir()), error) from error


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
    if kind == "OGG" and sample_rate > _VORBIS_RATE_HZ:
        raise PhaserError(
            f"Cannot write {path}: Ogg Vorbis stops at {_VORBIS_RATE_HZ} Hz, and the audio is at "
            f"{sample_rate} Hz. End it in .wav or .flac."
        )
    subtype = next((s for s in ("FLOAT", "PCM_24") if soundfile.check_format(kind, s)), None)
    peak, written = 0.0, 0
    with atomic.replacing(path) as temporary:
        try:
            name = os.fsencode(temporary) if os.name == "posix" else temporary
            with soundfile.SoundFile(
                name, "w", sample_rate, channels, subtype, format=kind
            ) as file:
                for block in source:
                    peak = max(peak, float(np.abs(block).max(initial=0)))
                    written += len(block)
                    # In pieces, because the Vorbis encoder overflows its stack on a long write.
                    for start in range(0, len(block), _BLOCK_SAMPLES):
                        piece = block[start : start + _BLOCK_SAMPLES]
                        file.write(piece if subtype == "FLOAT" else np.clip(piece, -1, 1))
        except (soundfile.SoundFileError, AssertionError) as error:  # The second: a short write.
            raise PhaserError(
                f"Cannot write {path}: the disk is full, or {kind} cannot hold {channels} "
                f"channel(s) at {sample_rate} Hz. Free some space, or use .wav."
            ) from error
        if not _holds(name, written):
            raise PhaserError(
                f"Cannot write {path}: it does not read back whole, so the disk is probably full. "
                "Free some space, or choose another place."
            )
    if subtype != "FLOAT" and peak > 1:
        warnings.warn(
            f"{path} is clipped: the audio peaks at {20 * np.log10(peak):+.1f} dBFS, and {kind} "
            "stops at 0. Write a .wav, which is floating-point, or lower the input.",
            PhaserWarning,
            stacklevel=2,
        )


def _holds(name: bytes | Path, length: int) -> bool:
    """Whether a file just written reads back with `length` samples.

    The encoders write their last bytes as the file closes, and do not report a failure there.
    """
    if not length:
        return True
    try:
        with _Sequential(name) as file:
            if file.format not in _COMPRESSED:
                return file.frames >= length
            decoded = 0
            while count := len(file.read(_BLOCK_SAMPLES, "float32")):
                decoded += count
            return decoded >= length
    except soundfile.SoundFileError:
        return False


def _is_truncated(file: soundfile.SoundFile) -> bool:
    """Whether libsndfile's log notes an unended Ogg stream, or a chunk longer than the file."""
    claims = re.findall(
        r"(?:data|SSND|riff|Riff size) *: (\d+) \(should be (\d+)\)", file.extra_info
    )
    return "lacks an end-of-stream" in file.extra_info or any(
        int(claim) > int(real) + 8 and not _is_unknown(int(claim)) for claim, real in claims
    )


def _is_unknown(size: int) -> bool:
    return any(abs(size - marker) <= _FRAME_BYTES for marker in _UNKNOWN_SIZES)


def _quoted(name: str) -> str:
    """Quotes a name for the user's shell. Windows's knows only double quotes, which no file's name
    holds."""
    return f'"{name}"' if sys.platform == "win32" else shlex.quote(name)


def _conversion(path: Path) -> str:
    names = (_quoted(str(p)) for p in (path, path.with_name(f"{path.stem}-converted.wav")))
    return "Convert it with: ffmpeg -i {} -c:a pcm_f32le {}".format(*names)
