"""What hosts do that pedalboard does not, by calling the plug-in's methods by their numbers."""

import ctypes
import struct
import sys

import numpy as np
import pytest

import phaserjax
from helpers import FS, noise
from phaserjax import blocks

pytest.importorskip("ziglang")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="Loads a .so.")]
Pointer, Int = ctypes.c_void_p, ctypes.c_int32
MODEL = phaserjax.Tremolo.typical("tremolo", FS).then(blocks.Echo(10.0))
X = noise(2_000).reshape(2, -1)
COMPONENT = bytes.fromhex("E831FF31F2D54301928EBBEE25697802")
PROCESSOR = bytes.fromhex("42043F99B7DA453CA569E79D9AAEC33D")
MAPPING = bytes.fromhex("DF0FF9F749B74669B63AB7327ADBF5E5")
CONTROLLER = bytes.fromhex("DCD7BBE37742448DA874AACC979C759E")


def call(face, number, *arguments, gives=Int):
    kinds = [type(x) if isinstance(x, ctypes._SimpleCData) else Pointer for x in arguments]
    address = ctypes.cast(face, ctypes.POINTER(ctypes.POINTER(Pointer)))[0][number]
    return ctypes.CFUNCTYPE(gives, Pointer, *kinds)(address)(face, *arguments)


class Host:
    def __init__(self, library):
        factory, info = Pointer(library.GetPluginFactory()), ctypes.create_string_buffer(1_024)
        self.component, self.processor, self.controller = Pointer(), Pointer(), Pointer()
        call(factory, 5, Int(0), info)
        call(factory, 6, info, COMPONENT, ctypes.byref(self.component))
        call(self.component, 0, PROCESSOR, ctypes.byref(self.processor))
        call(self.component, 0, CONTROLLER, ctypes.byref(self.controller))
        call(self.processor, 7, struct.pack("iiid", 0, 0, 4_096, FS))
        call(self.component, 11, Int(1))
        self.ids = {}
        for number in range(call(self.controller, 8)):
            call(self.controller, 9, Int(number), info)
            label = info.raw[4:260].decode("utf-16le").partition("\0")[0]
            self.ids[label] = ctypes.c_uint32.from_buffer_copy(info)

    def set(self, settings):
        """By their labels and as text, as when a project is opened."""
        for label, text in settings.items():
            travel, number = ctypes.c_double(), self.ids[label]
            call(self.controller, 11, number, f"{text}\0".encode("utf-16le"), ctypes.byref(travel))
            call(self.controller, 15, number, travel)
        call(self.component, 11, Int(1))
        return self

    def play(self, inputs, beats=None, bpm=90.0):
        """An input that is None has a null buffer. With `beats`, a song is playing there."""
        flags = 1 << 10 | (0 if beats is None else 1 << 1 | 1 << 9)
        context = struct.pack("Id3q5d", flags, FS, 0, 0, 0, beats or 0, 0, 0, 0, bpm)
        context = ctypes.create_string_buffer(context)
        y = np.full_like(X, 0.5)
        arrays = [
            (Pointer * 2)(*(x if x is None else x.ctypes.data for x in s)) for s in (inputs, y)
        ]
        buses = [
            ctypes.create_string_buffer(struct.pack("iQP", 2, 0, ctypes.addressof(x)))
            for x in arrays
        ]
        pointers = *map(ctypes.addressof, buses), 0, 0, 0, 0, ctypes.addressof(context)
        call(self.processor, 9, struct.pack("5i7P", 0, 0, X.shape[1], 1, 1, *pointers))
        return y

    def typed(self, label, text):
        travel, number = ctypes.c_double(), self.ids[label]
        if call(self.controller, 11, number, f"{text}\0".encode("utf-16le"), ctypes.byref(travel)):
            return None
        return call(self.controller, 12, number, travel, gives=ctypes.c_double)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("vst3") / "echo.vst3"
    phaserjax.export(MODEL, path)
    library = ctypes.CDLL(str(next(path.rglob("*.so"))))
    library.GetPluginFactory.restype = Pointer
    return library


def test_restarting_the_processing_clears_what_rings(library):
    host = Host(library)
    first = host.play(X)
    for is_on in (0, 1):
        call(host.processor, 8, Int(is_on))
    np.testing.assert_array_equal(host.play(X), first)


def test_a_missing_or_inactive_input_is_silence_and_the_echo_rings_out(library):
    hosts = [Host(library) for _ in range(3)]
    for host in hosts:
        host.play(X)
    call(hosts[2].component, 10, Int(0), Int(0), Int(0), Int(0))
    silent, missing, inactive = (h.play(x) for h, x in zip(hosts, (0 * X, [None, None], X)))
    assert abs(silent).max() > 0.01
    np.testing.assert_allclose([missing, inactive], [silent, silent], atol=1e-6)


def test_a_synced_lfo_follows_the_song_through_a_jump_and_a_change_of_tempo(library):
    ones, pedal = np.ones_like(X), MODEL.lead
    host, size = Host(library).set({"sync": "1/8", "echo on": "0"}), X.shape[1]

    def settled(beats, bpm):
        """The third block from there, and what a cycle of half a beat would give."""
        starts = beats + np.arange(3) * size / FS * bpm / 60
        heard = [host.play(ones, own, bpm) for own in starts][-1][0]
        there = pedal.with_knobs(rate_hz=bpm / 30, phase=pedal.phase + 2 * starts[-1])
        return phaserjax.esr(phaserjax.render(there, ones[0]), heard)

    assert max(settled(*own) for own in [(17.3, 90), (4.1, 90), (-1.7, 90), (900.2, 133)]) < 1e-7


def test_a_free_lfo_ignores_the_song(library):
    here, there = (Host(library).play(X, beats) for beats in (0.0, 17.3))
    np.testing.assert_array_equal(here, there)


def test_a_wheel_or_a_pedal_moves_the_position(library):
    host, mapping, number = Host(library), Pointer(), ctypes.c_uint32()
    assert not call(host.controller, 0, MAPPING, ctypes.byref(mapping))
    assert call(host.component, 7, Int(1), Int(0)) == 1  # An input for events.
    for controller, is_mapped in (1, True), (4, True), (11, True), (7, False):
        number.value = 0
        assert (
            bool(call(mapping, 3, Int(0), Int(5), Int(controller), ctypes.byref(number)))
            != is_mapped
        )
        assert (number.value == host.ids["position"].value) == is_mapped


@pytest.mark.parametrize(("feedback", "time_ms"), [(0.0, 800), (0.5, 100), (0.9, 10)])
def test_the_tail_is_as_long_as_the_echo_rings(library, feedback, time_ms):
    host = Host(library).set({"echo feedback": feedback, "echo time": time_ms})
    model = MODEL.with_knobs(echo_feedback=feedback, echo_time_ms=time_ms)
    levels = np.abs(phaserjax.render(model, np.pad(X.ravel(), (0, 3 * FS))))
    rings = np.flatnonzero(levels > 1e-4 * levels.max())[-1] - X.size
    assert rings <= call(host.processor, 10) < 2 * rings


@pytest.mark.parametrize(
    ("label", "text", "value"),
    [
        ("echo feedback", "-30 %", -0.3),
        ("echo time", "0.5 s", 500),
        ("echo time", " 250MS ", 250),
        ("echo tone", "5 KHz", 5_000),
        ("echo tone", "1,5k", 1_500),
        ("rate", "1e-1", 0.1),
        ("phase", "90°", 0.25),
        ("level", "−6 dB", -6),
        ("bypass", "ON", 1),
        *(("echo time", text, None) for text in ("5 Hz", "30%", "1,000", "2 s", "1:30", "5 e", "")),
        ("mix", "30", None),
    ],
)
def test_typed_text_gives_what_it_says_or_is_refused(library, label, text, value):
    assert Host(library).typed(label, text) == pytest.approx(value)
