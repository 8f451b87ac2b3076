"""Every dialect reads as the same samples, and so gives the same model."""

import struct

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, guitar, noise
from phaserjax.files import audio

X = guitar(1)


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        *(("WAV", subtype) for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *((kind, "PCM_24") for kind in ("WAVEX", "RF64", "W64", "AIFF", "CAF", "FLAC")),
    ],
)
def test_lossless_formats(tmp_path, recwarn, kind, subtype):
    path = tmp_path / "A tâke.WAV"
    soundfile.write(path, X, FS, subtype, format=kind)
    samples, rate = audio.read(path)
    np.testing.assert_allclose(samples[:, 0], X, atol=2**-15)
    assert rate == FS and not recwarn


def test_broadcast_wav_with_extra_chunks(tmp_path, recwarn):
    path = tmp_path / "bwf.wav"
    soundfile.write(path, X, FS, "PCM_24")

    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)

    extra = chunk(b"JUNK", bytes(28)) + chunk(b"bext", bytes(602)) + chunk(b"iXML", b"<a/> ")
    path.write_bytes(
        chunk(b"RIFF", b"WAVE" + extra + path.read_bytes()[12:] + chunk(b"cue ", bytes(4)))
    )
    np.testing.assert_allclose(audio.read(path)[0][:, 0], X, atol=1e-6)
    assert not recwarn


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "MP3", "OGG"])
@pytest.mark.filterwarnings("error::phaserjax.PhaserWarning")
def test_a_truncated_file_is_noticed(tmp_path, kind):
    path = tmp_path / "cut"
    soundfile.write(path, guitar(3), FS, format=kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises((phaserjax.PhaserError, phaserjax.PhaserWarning), match="truncated"):
        audio.read(path)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (None, "No such file"),
        (b"", "not audio"),
        (b"some notes on the take\n" * 9, "not audio"),
        (b"RIFF\x24\0\0\0WAVEfmt ", "truncated"),
        (b"\0\0\0\x20ftypM4A " + bytes(99), "ffmpeg -i '.*a take.wav'"),
    ],
)
def test_an_unreadable_file_gets_a_remedy(tmp_path, contents, message):
    if contents is not None:
        (tmp_path / "a take.wav").write_bytes(contents)
    with pytest.raises(phaserjax.PhaserError, match=message):
        audio.read(tmp_path / "a take.wav")


@pytest.mark.parametrize(
    ("shape", "rate", "message"),
    [
        ((8_000 * 1_801, 1), 8_000, "too long"),
        ((FS, 65), FS, "channels"),
        ((FS, 1), 4_000, "sample rate"),
    ],
)
def test_limits_are_judged_from_the_header(tmp_path, monkeypatch, shape, rate, message):
    soundfile.write(tmp_path / "big.wav", np.zeros(shape, np.int16), rate, "PCM_U8")
    monkeypatch.delattr(soundfile.SoundFile, "read")
    with pytest.raises(phaserjax.PhaserError, match=message):
        audio.read(tmp_path / "big.wav")


def test_output_is_float_where_it_can_be_and_warns_where_it_clips(tmp_path):
    audio.write(tmp_path / "loud.wav", 8 * X, FS)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "loud.wav", dtype="float32")[0], 8 * X)
    with pytest.warns(phaserjax.PhaserWarning, match="clipped"):
        audio.write(tmp_path / "loud.flac", 8 * X, FS)
    np.testing.assert_allclose(
        soundfile.read(tmp_path / "loud.flac")[0], np.clip(8 * X, -1, 1), atol=1e-6
    )


def test_a_file_that_cannot_seek_is_read_from_anywhere(tmp_path):
    soundfile.write(tmp_path / "phone.raw", X, 8_000, "GSM610", format="WAV")
    whole = audio.read(tmp_path / "phone.raw")[0]
    np.testing.assert_array_equal(audio.read(tmp_path / "phone.raw", 2)[0], whole[16_000:])


def test_an_mp3_with_no_length_in_its_header_is_not_cut_short_silently(tmp_path):
    path = tmp_path / "vbr.mp3"
    soundfile.write(path, np.r_[noise(FS // 2), np.zeros(3 * FS), X], FS, bitrate_mode="VARIABLE")
    assert len(audio.read(path)[0]) == 9 * FS // 2
    data = path.read_bytes()
    path.write_bytes(data[data.index(b"\xff\xfb", data.index(b"LAME")) :])
    with pytest.raises(phaserjax.PhaserError, match="ffmpeg"):
        audio.read(path)
