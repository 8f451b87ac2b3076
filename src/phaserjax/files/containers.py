"""Finds audio that lies beyond the length in a WAV, RF64, AIFF or CAF header.

A recorder writes the length when it stops, or every few seconds. If it dies, the header says too
little, and libsndfile believes the header.
"""

import os
import re
import struct
from typing import BinaryIO, NamedTuple

# Less than this after the samples is padding or a writer's debris, and would play as a click.
_LEAST_AUDIO_BYTES = 1_024
_SCAN_BYTES = 2**20
_CHUNK_NAME = re.compile(rb"\w[\w ]{3}")
# What taggers append with no valid chunk size, and what a second header starts with.
_TAGS = (b"ID3", b"id3 ", b"TAG", b"APETAGEX", b"LIST", b"RIFF", b"caff")


class _Layout(NamedTuple):
    """How a container lists its chunks."""

    endian: str  # By soundfile's name.
    first_chunk: int
    chunk_header: struct.Struct  # A chunk's name and size.
    alignment: int
    audio_chunk: bytes
    audio_preamble: int  # Bytes in the audio chunk before the first sample.


_WAV = _Layout("LITTLE", 12, struct.Struct("<4sI"), 2, b"data", 0)
_LAYOUTS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"RIFX": _Layout("BIG", 12, struct.Struct(">4sI"), 2, b"data", 0),
    b"FORM": _Layout("BIG", 12, struct.Struct(">4sI"), 2, b"SSND", 8),
    b"caff": _Layout("BIG", 8, struct.Struct(">4sQ"), 1, b"data", 4),
}
_RF64_SIZE_AT = 28  # RF64 keeps the audio's size in the chunk that follows its signature.


class Overrun(NamedTuple):
    """Samples that run from byte `start` to the end of the file."""

    start: int
    endian: str


def find_overrun(file: BinaryIO) -> Overrun | None:
    """Where the samples start, if more of them follow than the header declares."""
    signature = _read_at(file, 0, 4)
    layout = _LAYOUTS.get(signature)
    if layout is None or (chunk := _find_audio_chunk(file, layout)) is None:
        return None
    body, size = chunk
    if signature == b"RF64":
        size = int.from_bytes(_read_at(file, _RF64_SIZE_AT, 8), "little")
    start = body + layout.audio_preamble
    if signature == b"FORM":  # AIFF's preamble begins with a further offset.
        start += int.from_bytes(_read_at(file, body, 4), "big")
    end = max(body + size, start)
    if _size(file) - end < _LEAST_AUDIO_BYTES or _is_all_zero(file, end):
        return None
    # Writers disagree on whether an odd size is padded.
    if _is_metadata(file, layout, end) or _is_metadata(file, layout, end + size % 2):
        return None
    return Overrun(start, layout.endian)


def _find_audio_chunk(file: BinaryIO, layout: _Layout) -> tuple[int, int] | None:
    """The position and the declared size of the audio chunk's body."""
    position, header = layout.first_chunk, layout.chunk_header
    while position + header.size <= _size(file):
        name, size = header.unpack(_read_at(file, position, header.size))
        position += header.size
        if name == layout.audio_chunk:
            return position, size
        position += size + size % layout.alignment
    return None


def _is_metadata(file: BinaryIO, layout: _Layout, position: int) -> bool:
    """Whether a tag, or a chunk that fits in the file, starts at `position`."""
    head = _read_at(file, position, layout.chunk_header.size)
    name, size = layout.chunk_header.unpack(head)
    is_chunk = bool(_CHUNK_NAME.fullmatch(name)) and position + size <= _size(file)
    return is_chunk or head.startswith(_TAGS)


def _is_all_zero(file: BinaryIO, position: int) -> bool:
    """Whether the rest of the file is only space that a recorder reserved."""
    file.seek(position)
    while block := file.read(_SCAN_BYTES):
        if block.strip(b"\0"):
            return False
    return True


def _read_at(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def _size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size
