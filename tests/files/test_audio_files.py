"""Every dialect reads as the same samples, and so gives the same model."""

import resource
import shlex
import shutil
import struct
import subprocess
import types
from pathlib import Path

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


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed.")


def ffmpeg(source, target, *options):
    subprocess.run(["ffmpeg", "-v", "error", "-i", source, *options, target], check=True)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mp3", ["-q:a", "5"]), ("a.mp3", []), ("a.ogg", []), ("a.opus", []), ("a.flac", [])],
)
def test_blocks_and_parts_equal_one_read(tmp_path, name, options):
    soundfile.write(tmp_path / "a.wav", guitar(3), FS)
    ffmpeg(tmp_path / "a.wav", tmp_path / name, *options)
    whole, rate = soundfile.read(tmp_path / name, dtype="float32", always_2d=True)
    with audio.opened(tmp_path / name) as reader:
        np.testing.assert_allclose(np.concatenate([*reader.blocks(size=5_000)]), whole, atol=1e-6)
    np.testing.assert_allclose(audio.read(tmp_path / name, 1)[0], whole[rate:], atol=1e-6)


@pytest.mark.parametrize("declared", [0, FS // 5])
@pytest.mark.parametrize(
    ("kind", "subtype", "endian"),
    [
        ("WAV", "PCM_16", "FILE"),
        ("WAV", "FLOAT", "FILE"),
        ("WAV", "PCM_16", "BIG"),
        ("WAVEX", "PCM_24", "FILE"),
        ("RF64", "PCM_24", "FILE"),
        ("AIFF", "PCM_24", "FILE"),
        ("AIFF", "PCM_16", "LITTLE"),
        ("CAF", "PCM_16", "FILE"),
        ("CAF", "FLOAT", "LITTLE"),
    ],
)
def test_audio_beyond_the_length_in_the_header_is_read(tmp_path, kind, subtype, endian, declared):
    path, stereo = tmp_path / "died", np.stack([X, -X], 1)
    soundfile.write(path, stereo, FS, subtype, endian, kind)
    whole = path.read_bytes()
    soundfile.write(path, stereo[:declared], FS, subtype, endian, kind)
    start = path.read_bytes()
    path.write_bytes(start + whole[len(start) :])
    with pytest.warns(phaserjax.PhaserWarning, match="holds 1.00 s"):
        np.testing.assert_allclose(audio.read(path)[0], stereo, atol=2**-15)
        np.testing.assert_allclose(audio.read(path, 0.5)[0], stereo[FS // 2 :], atol=2**-15)


@pytest.mark.parametrize(
    "tail",
    [
        b"iXML" + struct.pack("<I", 4_000) + b"x" * 4_000,
        b"ID3\x03\0\0" + b"x" * 4_000,
        bytes(4_000),
        b"\x01debris",
    ],
    ids=["chunk", "tag", "reserved space", "debris"],
)
def test_what_follows_the_audio_is_not_played(tmp_path, recwarn, tail):
    path = tmp_path / "tagged.wav"
    soundfile.write(path, X[:-1], FS, "PCM_24")  # An odd size, which is padded.
    path.write_bytes(path.read_bytes() + tail)
    np.testing.assert_allclose(audio.read(path)[0][:, 0], X[:-1], atol=1e-6)
    assert not recwarn


@needs("sox")
@pytest.mark.parametrize(("kind", "bits"), [("wav", 16), ("wav", 24), ("aiff", 24)])
def test_a_file_piped_from_sox_is_whole(tmp_path, recwarn, kind, bits):
    command = f"sox -D -t f32 -r {FS} -c 1 - -e signed -b {bits} -t {kind} -".split()
    piped = subprocess.run(command, input=X.astype("f4").tobytes(), capture_output=True, check=True)
    (tmp_path / "piped").write_bytes(piped.stdout)
    np.testing.assert_allclose(audio.read(tmp_path / "piped")[0][:, 0], X, atol=2**-15)
    assert not recwarn


@needs("ffmpeg")
@pytest.mark.parametrize("suffix", ["aac", "webm", "wv", "wma", "ac3"])
def test_a_foreign_format_gets_a_command_that_converts_it(tmp_path, suffix):
    soundfile.write(tmp_path / "a.wav", X, 48_000)
    ffmpeg(tmp_path / "a.wav", tmp_path / f"my take.{suffix}")
    with pytest.raises(phaserjax.PhaserError, match="Convert it with: ffmpeg") as refusal:
        audio.read(tmp_path / f"my take.{suffix}")
    command = shlex.split(str(refusal.value).partition("with: ")[2])
    subprocess.run(command, check=True, capture_output=True)
    converted, rate = audio.read(tmp_path / "my take-converted.wav")
    assert rate == 48_000 and len(converted) == pytest.approx(len(X), rel=0.1)


@pytest.mark.parametrize("suffix", ["flac", "ogg", "mp3", "wav"])
@pytest.mark.parametrize("missing", [1, 700])
def test_a_disk_that_fills_in_the_last_bytes_leaves_the_old_file(tmp_path, suffix, missing):
    path = tmp_path / f"out.{suffix}"
    audio.write(path, X, FS)
    good, before = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) - missing, before[1]))
    try:
        with pytest.raises(phaserjax.PhaserError, match="Cannot write"):
            audio.write(path, X, FS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert path.read_bytes() == good and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", ["flac", "ogg", "mp3", "wav", "aiff", "caf", "w64"])
@pytest.mark.parametrize("length", [1, 1_000])
def test_short_audio_is_written_in_every_format(tmp_path, suffix, length):
    audio.write(tmp_path / f"out.{suffix}", noise(length), FS)
    assert soundfile.info(tmp_path / f"out.{suffix}").frames == length


@pytest.mark.parametrize("name", ["out.ogg", "out.mp3"])
@pytest.mark.parametrize("rate", [352_800, 384_000])
def test_a_rate_that_a_format_cannot_hold_is_refused(tmp_path, name, rate):
    with pytest.raises(phaserjax.PhaserError, match=rf"{rate} Hz.*\.wav"):
        audio.write(tmp_path / name, X, rate)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("system", "quoted"), [("linux", "'a b&c.m4a'"), ("win32", '"a b&c.m4a"')])
def test_the_advised_command_is_quoted_for_the_users_shell(monkeypatch, system, quoted):
    monkeypatch.setattr(audio, "sys", types.SimpleNamespace(platform=system))
    assert f"-i {quoted} " in audio._conversion(Path("a b&c.m4a"))
