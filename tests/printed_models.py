"""Models that the tests of the C, the plug-in and the page share."""

import ctypes
import dataclasses
import math
import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np

import phaserjax
from helpers import FS, every_kind, guitar, noise
from phaserjax import blocks
from phaserjax.model.chain import Cabinet, Chain
from phaserjax.model.controls.pots import Dial, Form, Pots

STRICTLY = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
ODD_TEXT = '"Ünï */ ??/ \\ %s </script><b>&amp; {{ 1 }} 🎸'


class Gadgets(blocks.Block):
    """Has a term for each kind of operation, and a state of each kind."""

    HAS_LONG_MEMORY = True  # So that no Jacobian is taken, which an integer would not allow.

    amount: float = 0.5
    curve: np.ndarray = None

    def rest(self, sample_rate):
        rings = np.zeros(40), np.linspace(0, 0.1, 24)
        return np.array([0.1, -0.2, 0.0]), np.int32(7), *rings

    def step(self, state, x, sample_rate):
        few, count, ring, line = state
        count, u = count * 1_103_515_245 + 12_345, 3 * x
        place = (count // 256) % 40
        matrix = jnp.array([[0.5, 0.1, 0], [0, 0.2, 0.3], [0.1, 0, -0.4]]) * self.amount
        terms = [
            *(f(u) for f in (jnp.sin, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.expm1, jnp.cbrt)),
            *(f(u) for f in (jax.nn.sigmoid, jax.nn.softplus, jax.nn.relu, jnp.exp2, jnp.sign)),
            *(jnp.round(place / 2) / 40, jnp.ceil(place / 8) / 6, (place / 8) % 0.75),
            *(u**3, (2 + u * u) ** -2, jax.lax.rsqrt(1 + u * u), jnp.arctan2(u, 2.0)),
            abs(1 / (1 + 1j * u)),
            jnp.where((count & 4 > 0) ^ (place > 20) | ~jnp.isfinite(u), u, -u),
            jax.lax.cond(u > 0, jnp.cos, jnp.square, u),
            jax.lax.fori_loop(0, 3, lambda i, y: jnp.tanh(y + 0.1 * i), u),
            *(ring[place], ring.max(), line @ np.hanning(24), few[place % 3], few.prod()),
            jnp.take(self.curve * u, jnp.stack([place, place // 2])).sum(),
            jnp.exp(-1_000 / sample_rate),
        ]
        ring = ring.at[(place + 3) % 40].set(x).at[5].add(-0.5 * ring[5])
        after = (matrix @ few).at[1].add(x), count, ring, jnp.roll(line, 1).at[0].set(x)
        return after, sum(terms) / 10


class Smoother(blocks.Block):
    """Needs its sample rate as a plain number."""

    def rest(self, sample_rate):
        return 0.0

    def step(self, state, x, sample_rate):
        y = x + math.exp(-3_000 / sample_rate) * (state - x)
        return y, y


class Bell(blocks.Block):
    """Cannot be printed."""

    def step(self, state, x, sample_rate):
        return state, jax.lax.erf(x)


def own_graph():
    gadgets = Gadgets(blocks.Lfo(3.0, 0.2, 0.9, "triangle"), np.cos(np.arange(40)))
    wah = blocks.Section(blocks.Envelope(400, 2_000, geometric=True), 0.3, 0, 1, 0)
    loop = blocks.Feedback(
        blocks.Waveshaper(3.0), blocks.Series(blocks.OnePole(), blocks.Gain(0.5))
    )
    fade = blocks.Gain(blocks.Curve([1.0, 0.2, 0.7], 0.4))
    return blocks.Series(gadgets, blocks.Parallel(wah, blocks.Oversampled(loop)), fade)


def captured_board():
    """Its one pot moves a voice, a cabinet, an echo and a room."""
    cabinet = Chain(cabinet=Cabinet(np.r_[1.0, noise(80)]))
    voices = dataclasses.replace(phaserjax.Voices.typical("ensemble", FS), chain=cabinet)
    model = voices.then(blocks.Echo(50.0), blocks.Room(noise(300, 1), FS))
    slopes = {
        "0.voices.0.delay_ms.0": np.linspace(0, 1, 256),
        "0.chain.cabinet.taps": noise(81, 2),
        "1.time_ms": np.array([20.0]),
        "2.taps": noise(300, 3),
    }
    laws = {f"field:{name}": np.array([0 * row, row], float) for name, row in slopes.items()}
    forms = tuple(Form(name, ((0,), (1,))) for name in laws)
    return dataclasses.replace(model, pots=Pots((5.0,), laws, 1.0, (Dial("size", 0, 10),), forms))


def board(room_seconds=1.0):
    length = round(room_seconds * FS)
    room = blocks.Room(noise(length) * np.geomspace(0.2, 0.002, length), FS)
    return phaserjax.load("small-stone-full").then(every_kind()["flanger"], blocks.Echo(90.0), room)


class Built:
    """A model's C, compiled strictly and called through its header."""

    def __init__(self, model, folder, **settings):
        phaserjax.export(model, folder / "my pedal.c", **settings)
        (folder / "size.c").write_text('#include "my pedal.h"\nint size = sizeof(my_pedal_state);')
        files = ["my pedal.c", "size.c", "-o", "pedal.so", "-lm"]
        subprocess.run(["cc", *STRICTLY, "-shared", "-fPIC", *files], cwd=folder, check=True)
        header = (folder / "my pedal.h").read_text()
        self.names = [
            name.lower() for name in re.findall(r"^ +MY_PEDAL_CONTROL_(\w+),", header, re.M)
        ]
        self.library = ctypes.CDLL(folder / "pedal.so")
        self.size = ctypes.c_int.in_dll(self.library, "size").value
        self.state = ctypes.create_string_buffer(b"\xff" * self.size)

    def start(self, rate=FS, **settings):
        self.can_play = self.library.my_pedal_init(self.state, ctypes.c_double(rate))
        return self.set(**settings)

    def set(self, bpm=120.0, **settings):
        self.library.my_pedal_set_tempo(self.state, ctypes.c_float(bpm))
        for name, value in settings.items():
            self.library.my_pedal_set(self.state, self.names.index(name), ctypes.c_float(value))
        return self

    def play(self, x=None):
        x = guitar(0.5) if x is None else x
        y = np.array(x.T if x.ndim == 2 else [x, x], np.float32, order="C")
        channels = (ctypes.c_void_p * 2)(*(own.ctypes.data for own in y))
        self.library.my_pedal_process(self.state, channels, channels, 2, len(x))
        return y.T

    def changed(self, x, at, **settings):
        return np.r_[self.play(x[:at]), self.set(**settings).play(x[at:])]
