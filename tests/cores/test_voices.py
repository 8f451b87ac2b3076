"""The model of parallel voices: against textbook pedals, in every engine, and in its file."""

import dataclasses
import json
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import signal

import phaserjax
from helpers import FS, SAMPLES, guitar, noise, quick_jit, rising
from phaserjax import nn
from phaserjax.cores.voices import naming
from phaserjax.cores.voices.learning import excerpt, voices_moves
from phaserjax.cores.voices.learning.changes import VoicesResidual
from phaserjax.cores.voices.voices import Voice, Voices
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import bank
from support import others_effects
from support.textbook_pedals import Lfo
from support.textbook_voices import Ensemble, HarmonicTremolo, Line

NONE, ONE = np.zeros(1), np.ones(1)
BASS, TREBLE = bank.crossover(800.0, FS)
# Every part does something: two LFOs, one voice on both, flat and shaped filters, and stereo.
MODEL = Voices(
    sample_rate=FS,
    rate_hz=5.0,
    phase=0.3,
    rate_ratios=(0.3,),
    phase_offsets=(0.45,),
    gain=-1.2,
    mix=0.7,
    longest_ms=12.0,
    voices=(
        Voice((rising(0.5, 1.5), NONE), (rising(1.0, 0.4), NONE), TREBLE, np.array([1.0, 0.2])),
        Voice((rising(-0.1, 0.1), rising(4, 8)), (ONE, NONE), np.full(1, 0.6), np.array([0.5, -1])),
    ),
)


@pytest.mark.parametrize("sample_rate", [FS, 96_000])
def test_an_ensemble_is_the_textbooks(sample_rate):
    slow, fast = Lfo(1.3, 0.2), Lfo(3.9, 0.7)
    lines = Line(slow, 60.0, 4.0, (0.5, 0.1)), Line(fast, 7.0, 1.0, (0.3, -0.6), slow, 2.0)
    model = Voices(
        sample_rate=FS,
        rate_hz=1.3,
        phase=0.2,
        rate_ratios=(3.0,),
        phase_offsets=(0.5,),
        gain=1.7,
        mix=1 / 1.7,
        voices=(
            Voice((rising(60, 64), NONE), (ONE, NONE), ONE, np.array([0.5, 0.1])),
            Voice((rising(0, 2), rising(7, 8)), (ONE, NONE), ONE, np.array([0.3, -0.6])),
        ),
    )
    dry = guitar(1.0, sample_rate)
    played = phaserjax.render(model, dry, sample_rate)
    for channel in (0, 1):
        wanted = Ensemble(slow, lines, dry=0.7).play(dry, sample_rate, channel)
        assert phaserjax.esr(wanted, played[:, channel]) < 1e-5


def test_a_harmonic_tremolo_is_the_textbooks():
    model = Voices.typical("harmonic-tremolo", FS)
    wanted = HarmonicTremolo(Lfo(5.0, 0.0), 0.8, 800.0, 800.0).play(guitar(1.0), FS)
    assert phaserjax.esr(wanted, phaserjax.render(model, guitar(1.0))) < 1e-5


def test_the_bank_can_be_a_fourth_order_crossover():
    hz = np.geomspace(40, 12_000, 200)
    section = signal.butter(2, 800, "high", fs=FS, output="sos")
    wanted = signal.sosfreqz(section, hz, fs=FS)[1] ** 2
    basis = bank.responses(np.tan(np.pi * hz / FS), FS)
    weights = np.linalg.lstsq(np.c_[basis.real, basis.imag].T, np.r_[wanted.real, wanted.imag])[0]
    assert np.abs(weights @ basis - wanted).max() < 0.02


def test_the_response_is_that_of_the_stopped_pedal():
    stopped = MODEL.with_knobs(rate_hz=0.0)
    impulse = phaserjax.render(stopped, np.eye(1, 4_096, dtype=np.float32)[0])[:, 0]
    hz = np.fft.rfftfreq(4_096, 1 / FS)[1:300]
    assert np.allclose(np.fft.rfft(impulse)[1:300], MODEL.response(hz, MODEL.phase), atol=5e-3)


def test_streams_and_traced_renders_agree():
    x = guitar(0.3)
    wanted, state, blocks = phaserjax.render(MODEL, x), phaserjax.stream_init(MODEL, FS, 2), []
    for block in np.array_split(np.c_[x, x], 23):
        state, output = phaserjax.stream(MODEL, state, block)
        blocks.append(output)
    assert phaserjax.esr(wanted, np.concatenate(blocks)) < 1e-8

    def play(depth):
        return phaserjax.render(MODEL.with_knobs(depth=depth), jnp.asarray(x))

    depths = quick_jit(jax.vmap(play))(jnp.array([1.0, 0.5]))
    assert phaserjax.esr(wanted, depths[0]) < 1e-6
    assert phaserjax.esr(phaserjax.render(MODEL.with_knobs(depth=0.5), x), depths[1]) < 1e-6


def test_the_knobs_move_every_voice():
    turned = MODEL.with_knobs(rate_hz=10.0, phase=0.4).modulation()
    assert np.allclose(turned.rates_hz, [10, 3]) and np.allclose(turned.phases, [0.4, 0.85])
    still = MODEL.with_knobs(depth=0.0).response(np.array([300.0, 2e3]), np.linspace(0, 3, 7))
    assert np.allclose(still, still[0])
    dry = phaserjax.render(MODEL.with_knobs(mix=0.0), noise(999))
    assert np.allclose(dry, -1.2 * noise(999)[:, None], atol=1e-6)
    with pytest.raises(phaserjax.PhaserError, match="many controls"):
        phaserjax.render(MODEL, noise(99), control=np.zeros(99))


@pytest.mark.slow
def test_a_layer_starts_as_the_model_and_its_gradients_are_right():
    layer, x = nn.Layer(MODEL), guitar(0.3)[:4_000]
    assert phaserjax.esr(phaserjax.render(MODEL, x), phaserjax.render(layer.to_model(), x)) < 1e-8
    gradients = nnx.jit(nnx.grad(lambda layer: jnp.sum(layer(x) ** 2)))(layer)["values"]

    def energy(name, index, step):
        moved = nnx.clone(layer)
        moved.values[name][...] = moved.values[name][...].at[index].add(step)
        return np.sum(phaserjax.render(moved.to_model(), x) ** 2, dtype=float)

    for name, index in [
        ("voice0_weights", 3),
        ("voice0_level0", 1),
        ("voice1_delay_ms1", 0),
        ("phase_offsets", 0),
    ]:
        slope = (energy(name, index, 2e-4) - energy(name, index, -2e-4)) / 4e-4
        assert gradients[name][...][index] == pytest.approx(slope, rel=0.03)


@pytest.mark.skipif(not (shutil.which("faust") and shutil.which("c++")), reason="Needs Faust.")
def test_the_faust_program_plays_the_same(tmp_path):
    (source := tmp_path / "voices.dsp").write_text(phaserjax.to_faust(MODEL))
    x = guitar(0.5)
    command = [others_effects.compile_faust(source), str(FS)]
    played = np.frombuffer(subprocess.check_output(command, input=x.tobytes()), "f")
    assert phaserjax.esr(phaserjax.render(MODEL, x), played.reshape(-1, 2)) < 1e-6


def test_the_file_round_trips_and_the_stored_one_opens(tmp_path):
    phaserjax.save(MODEL, path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    assert (document["version"], document["core"]) == (6, "voices")
    for opened in map(phaserjax.load, (path, SAMPLES / "model-v3" / "voices.json")):
        assert jax.tree.structure(opened) == jax.tree.structure(MODEL)
        assert all(map(np.allclose, jax.tree.leaves(opened), jax.tree.leaves(MODEL)))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"version": 2}, "effect"),
        ({"core": "delay"}, "missing the field"),
        ({"effect": "wah"}, "effect"),
        ({"voices": []}, "length of voices"),
        ({"voices": [{"delay_ms": [[1.0]]}]}, 'missing the field "level"'),
        ({"rate_ratios": []}, "differ in length"),
        ({"rate_ratios": [], "phase_offsets": []}, "one for each LFO"),
        ({"longest_ms": 1e3}, "longest_ms"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, edit, message):
    phaserjax.save(MODEL, path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | edit))
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.load(path)


def of(*voices, mix=1.0):
    return Voices(sample_rate=FS, rate_hz=1.0, mix=mix, voices=voices)


@pytest.mark.parametrize(
    ("model", "effect"),
    [
        *((Voices.typical(e, FS), e) for e in ("ensemble", "rotary", "harmonic-tremolo")),
        (of(Voice((rising(1, 9),), (ONE,)), Voice((5 * ONE,), (ONE,))), "flanger"),
        (of(Voice((rising(60, 63),), (ONE,)), mix=0.5), "chorus"),
    ],
)
def test_known_arrangements_are_named(model, effect):
    assert naming.name(model) == (effect, True)


@pytest.mark.parametrize(
    "model",
    [
        of(
            Voice((NONE,), (rising(0.2, 1),), BASS),
            Voice((NONE,), (np.roll(rising(0.3, 1), 50),), TREBLE),
        ),
        of(Voice((rising(0, 1),), (rising(-1, 1),), TREBLE), Voice((NONE,), (ONE,), BASS)),
        of(Voice((rising(0, 1),), (rising(0.2, 1),)), mix=0.5),
    ],
    ids=["bands a little apart", "a level through zero", "no crossover"],
)
def test_other_arrangements_are_not_named_with_confidence(model):
    assert not naming.name(dataclasses.replace(model, effect="rotary")).is_sure


def test_a_voice_is_found_in_a_span_that_is_too_long_to_be_fitted_whole(monkeypatch):
    monkeypatch.setattr(excerpt, "_MOST_SAMPLES", FS)  # As a take of half a minute has it.
    dry = guitar(3.5)
    lfo = Lfo(1.3, 0.2, "triangle")
    wet = Ensemble(lfo, (Line(lfo, 12.0, 4.0),)).play(dry, FS).astype(np.float32)
    live = np.ones(len(dry), bool)
    take, cfg = Take(dry, wet, live, live, FS, Clock()), phaserjax.Config(sample_rate=FS)
    direct = voices_moves._direct_path(Refiner(take, (FS // 3, len(dry)), cfg))
    assert not direct.problem.excerpt.is_whole

    best = VoicesResidual(direct.problem, direct.outcome).delayed_voices()[0]
    assert best.share > 0.8 and best.core.lfos[0].rate_hz == pytest.approx(1.3, rel=0.01)
    assert best.core.voices[1].delay_range_ms() == pytest.approx((12, 16), abs=0.6)
