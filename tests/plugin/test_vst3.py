"""The VST3 bundle: built by the command, and loaded in pedalboard and in a small host."""

import dataclasses
import plistlib
import shutil
import struct
import sys

import numpy as np
import pytest

import phaserjax
from helpers import FS, click, guitar, tone, wider_kinds
from phaserjax.cli.main import main
from phaserjax.exports.plugin import bundle, compiler
from printed_models import ODD_TEXT
from support import hosting

pedalboard = pytest.importorskip("pedalboard")
pytest.importorskip("ziglang")
pytestmark = pytest.mark.slow
X = guitar(0.5)
MODEL = phaserjax.load("small-stone-full").then(phaserjax.load("bf-2"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("vst3") / "Small Stone's ü.vst3"
    flags = ["--model=small-stone-full", "--then=bf-2", f"--name={ODD_TEXT}", "--author=Zoë"]
    assert main(["export", *flags, f"--output={path}"]) == 0
    return path


@pytest.fixture
def plugin(path):
    return pedalboard.load_plugin(str(path))


@pytest.fixture(scope="module")
def play(path, tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("The small host needs Linux and cc.")
    host = hosting.build(tmp_path_factory.mktemp("host"))
    return lambda x, **settings: hosting.play(host, path, x, FS, **settings)[0]


def number(plugin, name):
    return list(plugin.parameters).index(name)


def test_it_equals_render_in_mono_and_stereo_at_any_rate_and_block_size(plugin):
    for rate, size in (44_100, 8_192), (48_000, 37), (96_000, 1):
        expected = phaserjax.render(MODEL, X, rate)
        assert phaserjax.esr(expected, plugin(X, rate, buffer_size=size)) < 1e-8
        both = plugin(np.array([X, -X]), rate, buffer_size=size)
        assert phaserjax.esr(np.c_[expected, -expected], both.T) < 1e-8


def test_the_host_sees_its_names_its_units_and_its_switches(plugin):
    assert (plugin.name, plugin.manufacturer_name) == (ODD_TEXT, "Zoë")
    shown = {name: (own.label, own.string_value) for name, own in plugin.parameters.items()}
    assert shown["rate_hz"] == ("Hz", f"{MODEL.rate_hz:.3f}") and shown["colour"][1] == "off"
    assert shown["flanger_centre_ms"][0] == "ms" and shown["level_db"] == ("dB", "0.000")
    assert "1/8t" in plugin.parameters["sync"].valid_values and "bypass" in shown
    plugin.colour, plugin.level_db, plugin.flanger_mix = True, -6.0, 0.25
    expected = phaserjax.render(MODEL, X, pot_colour=1, level_db=-6, flanger_mix=0.25)
    assert phaserjax.esr(expected, plugin(X, FS)) < 1e-4  # It finds a value by its text.


def test_its_state_is_saved_and_two_instances_are_apart(plugin, path):
    other, before = pedalboard.load_plugin(str(path)), plugin(X, FS)
    plugin.colour, plugin.depth = True, 0.5
    turned = plugin(X, FS)
    assert phaserjax.esr(before, turned) > 0.01
    np.testing.assert_array_equal(other(X, FS), before)
    other.raw_state = plugin.raw_state
    assert other.parameters["colour"].string_value == "on"
    assert phaserjax.esr(turned, other(X, FS)) < 1e-9


def test_the_hosts_tempo_and_one_input_with_two_outputs(plugin, play):
    points = [
        (number(plugin, "sync"), 0, 8 / 15),
        (number(plugin, "stereo_phase_cycles"), 0, 0.625),
    ]
    expected = phaserjax.render(MODEL.with_tempo(100, "1/4"), X, stereo_phase=0.25)
    assert phaserjax.esr(expected, play(X, channels=(1, 2), bpm=100, points=points)) < 1e-8


def test_automation_glides_from_its_own_sample_within_a_long_block(plugin, play):
    x, at, bypass = tone(330, FS // 2), 9_024, number(plugin, "bypass")
    y = play(x, block=len(x), points=[(bypass, at, 1.0)])[:, 0]
    assert phaserjax.esr(play(x)[:at, 0], y[:at]) < 1e-10 and click(y, at) < 2
    np.testing.assert_array_equal(y[at + 1_000 :], x[at + 1_000 :])
    level = number(plugin, "level_db")
    y = play(x, block=len(x), points=[(level, 0, 0.6), (level, len(x) - 1, 0.5)])[:, 0]
    assert phaserjax.esr(play(x)[:, 0] * np.geomspace(1, 10**-0.5, len(x)), y) < 3e-3


def test_each_pedal_has_an_id_that_outlasts_a_save_and_a_new_note(tmp_path):
    model = phaserjax.load("small-stone")
    phaserjax.save(dataclasses.replace(model, note="new"), tmp_path)
    assert bundle.class_id(phaserjax.load(tmp_path), "a") == bundle.class_id(model, "a")
    others = [(model, "a"), (model, "b"), (model.with_knobs(mix=0.4), "a")]
    others.append((dataclasses.replace(model, analog=not model.analog), "a"))
    assert len({bundle.class_id(*own) for own in others}) == 4


def test_the_windows_build_replaces_our_own_bundle_and_no_other(cli, path, tmp_path):
    copy = shutil.copytree(path, tmp_path / "pedal.vst3")
    phaserjax.save(wider_kinds()["chain"], path.parent)  # It needs much of Windows' library.
    flags = "export", f"--model={path.parent}", "--target=windows", f"--output={copy}"
    (copy / "mine.txt").write_text("mine")
    assert "did not write" in cli(*flags, status=1).err and list(copy.rglob("*.so"))
    (copy / "mine.txt").unlink()
    cli(*flags)
    library = (copy / "Contents/x86_64-win/pedal.vst3").read_bytes()
    assert library[:2] == b"MZ" and b"GetPluginFactory" in library and b"InitDll" in library
    assert not list(copy.rglob("*.so")) and list(tmp_path.iterdir()) == [copy]


def test_the_macos_build_has_both_processors_and_a_plist_of_plain_text(tmp_path):
    path = tmp_path / "A & B.vst3"
    phaserjax.export(
        phaserjax.load("small-stone"), path, target="macos", name=ODD_TEXT, note="a\x07"
    )
    entries = plistlib.loads((path / "Contents/Info.plist").read_bytes())
    assert (entries["CFBundleName"], entries["CFBundleGetInfoString"]) == (ODD_TEXT, "a\x07")
    library = (path / "Contents/MacOS" / entries["CFBundleExecutable"]).read_bytes()
    assert struct.unpack_from(">II", library) == (0xCAFEBABE, 2)
    for processor, _, start, size, _ in struct.iter_unpack(">5I", library[8:48]):
        assert struct.unpack_from("<II", library, start) == (0xFEEDFACF, processor)
        assert b"_bundleEntry" in library[start : start + size]


def test_a_failed_build_leaves_the_old_bundle(cli, path, tmp_path, monkeypatch):
    copy = shutil.copytree(path, tmp_path / "pedal.vst3")
    monkeypatch.setattr(compiler, "_FLAGS", ("--no-such-flag",))
    assert "compiler failed" in cli("export", "--model=bf-2", f"--output={copy}", status=1).err
    assert list(copy.rglob("*.so")) and list(tmp_path.iterdir()) == [copy]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output=a.vst3"], "pip install ziglang"),
        (["--output=a.vst3", "--target=amiga"], "macos"),
        (["--output=a?.vst3", "--target=windows"], "Windows allows no"),
        (["--output=a.c", "--target=linux"], "has no target"),
        (["--output=a.c", "--highest_rate=100"], "8000"),
    ],
)
def test_bad_requests_write_nothing(cli, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert message in cli("export", "--model=small-stone", *flags, status=1).err
    assert not list(tmp_path.iterdir())
