"""Every kind of model in every operation.

`render` is compared with an oracle, and `blocks.check` compares each other operation with `render`.
The exports are built and run here.

The whole table takes five minutes on two cores: set PHASERJAX_WHOLE_TABLE=1. Otherwise every model
is rendered, and a seeded share of its other cells is tried.
"""

import dataclasses
import functools
import json
import os
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import phaserjax
from helpers import FS, coloured_model, every_kind, noise, pulled_tremolo, wider_kinds
from phaserjax import blocks
from phaserjax.exports.plugin import sources
from printed_models import Built
from support.others_effects import compile_faust
from support.textbook_graphs import random_graph

pytestmark = pytest.mark.slow
X = np.c_[noise(300), noise(300, 1)]


class Tone(blocks.Block):
    IS_LINEAR = True

    cutoff_hz: float = 5_000.0

    def rest(self, sample_rate):
        return 0.0

    def step(self, state, x, sample_rate):
        y = state + (1 - jnp.exp(-2 * jnp.pi * self.cutoff_hz / sample_rate)) * (x - state)
        return y, y


def alone(pedal):
    """Its oracle is its graph, which the pedal's own circuit shares no wiring with."""

    def oracle(x):
        right = dataclasses.replace(pedal.at_side(1), stereo_phase=0.0, stereo_inverted=False)
        sides = dataclasses.replace(pedal, stereo_phase=0.0, stereo_inverted=False), right
        return np.stack([phaserjax.render(own.graph(), x[:, c]) for c, own in enumerate(sides)], 1)

    return pedal, oracle


def in_turn(model, *parts):
    return model, lambda x: functools.reduce(lambda x, own: phaserjax.render(own, x), parts, x)


def crossed(left, right):
    """Two mono cases as the sides of a stereo one, with a quarter of each fed to the other."""

    def oracle(x):
        y = np.c_[left[1](x)[:, 0], right[1](x)[:, 1]]
        return 0.75 * y + 0.25 * y[:, ::-1]

    return blocks.Series(blocks.Stereo(left[0], right[0]), blocks.Cross(0.25)), oracle


def in_a_loop(pedal):
    def oracle(x):
        y = 0 * x
        for _ in range(8):
            y = phaserjax.render(pedal, x + 0.4 * np.pad(y, ((44, 0), (0, 0)))[: len(x)])
        return y

    back = blocks.Series(
        blocks.Delay(44_000 / FS, 2), blocks.Gain(blocks.Knob("again", 0.4, 0, 0.5))
    )
    return blocks.Feedback(pedal, back), oracle


def random(seed):
    case = random_graph(seed, len(X), FS)
    return case.graph, lambda x: case.matrix @ x


def tone(hz):
    pole = np.exp(-2 * np.pi * hz / FS)
    block = Tone(blocks.Knob("tone_hz", hz, 100, 8_000))
    return block, lambda x: signal.lfilter([1 - pole], [1, -pole], x, axis=0)


@functools.cache
def cases(is_stereo):
    def sided(pedal):
        return dataclasses.replace(pedal, stereo_phase=0.25 * is_stereo, stereo_inverted=is_stereo)

    kinds = every_kind() | wider_kinds() | {"phaser": coloured_model()}
    kinds |= {"voices": phaserjax.Voices.typical("ensemble", FS)}
    kinds |= {"captured": phaserjax.load("small-stone-full"), "pulled": pulled_tremolo()}
    names = "phaser flanger tremolo wah sections voices captured chain pulled".split()
    own = {name: sided(kinds[name]) for name in names}
    echo, wah, captured, tremolo = blocks.Echo(3.0), own["wah"], own["captured"], own["tremolo"]
    inner = tremolo.then(echo).with_knobs(level_db=-12, echo=0.5)
    return {name: alone(pedal) for name, pedal in own.items()} | {
        "board": in_turn(tremolo.then(echo), tremolo, echo),
        "captured board": in_turn(blocks.Series(captured, captured), captured, captured),
        "board in a board": in_turn(blocks.Series(inner=inner, last=wah), inner, wah),
        "pedal in a loop": in_a_loop(sided(phaserjax.Tremolo.typical("tremolo", FS))),
        "random graph": crossed(random(3), random(5)) if is_stereo else random(3),
        "own block": crossed(tone(900.0), tone(3_000.0)) if is_stereo else tone(900.0),
    }


MODELS = [f"{name} in {form}" for name in cases(False) for form in ("mono", "stereo")]


def share(operation, one_in):
    """Of the models, for one operation."""
    first = np.random.default_rng(list(operation.encode())).integers(one_in)
    return MODELS if os.environ.get("PHASERJAX_WHOLE_TABLE") else MODELS[first::one_in]


@pytest.fixture
def case(request):
    name, _, form = request.param.rpartition(" in ")
    return cases(form == "stereo")[name]


@pytest.mark.parametrize("case", MODELS, indirect=True)
def test_it_renders_as_its_oracle_does(case):
    model, oracle = case
    assert phaserjax.esr(oracle(X), phaserjax.render(model, X)) < 1e-7


# One in so many models, by what each operation costs. The numbers are odd, so that mono and stereo
# take turns.
SHARES = {"save": 1, "render": 7, "knobs": 5, "stream": 5, "evaluate": 7, "report": 7}
SHARES |= {"jit": 9, "flax": 9, "torch": 13}


@pytest.mark.parametrize(
    ("case", "operation"),
    [(model, name) for name, one_in in SHARES.items() for model in share(name, one_in)],
    indirect=["case"],
)
def test_it_passes_the_check(case, operation):
    found = blocks.check(case[0], operation)
    assert found.outcomes[operation].status == "works", found


@pytest.mark.skipif(not shutil.which("cc"), reason="Needs cc.")
@pytest.mark.parametrize("case", share("c", 5), indirect=True)
def test_its_c_equals_render(case, tmp_path):
    y = Built(case[0], tmp_path).start(48_000).play(X)
    assert phaserjax.esr(phaserjax.render(case[0], X, 48_000), y) < 1e-7


@pytest.mark.parametrize("case", share("page", 3), indirect=True)
def test_its_pages_script_equals_render(case):
    node = Path(pytest.importorskip("playwright").__file__).parent / "driver" / "node"
    script = sources.to_javascript(case[0], FS, {})[0]
    script += f"""
        const x = {X.T.tolist()}, y = x.map((own) => [...own]);
        new Pedal().process(x, y);
        console.log(JSON.stringify(y));"""
    y = np.array(json.loads(subprocess.check_output([node], input=script.encode())))
    assert phaserjax.esr(phaserjax.render(case[0], X), y.T) < 1e-7


@pytest.mark.skipif(
    not (shutil.which("faust") and shutil.which("c++")), reason="Needs faust and c++."
)
@pytest.mark.parametrize("case", share("faust", 7), indirect=True)
def test_its_faust_equals_render(case, tmp_path):
    x = np.r_[np.zeros(200, "f"), X[:, 0]]  # A cabinet's taps are worked out as it starts.
    phaserjax.export(case[0], tmp_path / "pedal.dsp")
    raw = subprocess.check_output(
        [compile_faust(tmp_path / "pedal.dsp"), str(FS)], input=x.tobytes()
    )
    y = np.frombuffer(raw, np.float32).reshape(-1, 2)
    assert phaserjax.esr(phaserjax.render(case[0], np.c_[x, x]), y) < 1e-6
