"""Whatever can be built saves, and loads to the same sound and the same words."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import phaserjax
from helpers import FS, SAMPLES, every_kind, noise, wider_kinds
from phaserjax import blocks, registry

X = noise(600)
PEDALS = [
    *every_kind().values(),
    *wider_kinds().values(),
    *(registry.model_class(c).typical(effect, FS) for effect, c in registry.EFFECTS.items()),
    phaserjax.load("small-stone-full"),
    phaserjax.load(SAMPLES / "model-v3/captured.json"),
    phaserjax.load(SAMPLES / "model-v5/field-laws.json"),
    phaserjax.load(SAMPLES / "model-v5/board.json"),
]
SPACES = [blocks.Echo(5.0), blocks.Room(noise(50), FS)]
TEXT = st.text(max_size=30) | st.sampled_from(['1, 2, 3, 4, 5, {"type"', "\r\n\\\x1a\ufeff\u2028"])
TREMOLO = phaserjax.Tremolo.typical("tremolo", FS)


def reloaded(model, folder):
    phaserjax.save(model, folder)
    json.loads((folder / "model.json").read_bytes())
    return phaserjax.load(folder)


@given(st.sampled_from(PEDALS), st.lists(st.sampled_from(PEDALS + SPACES), max_size=1), TEXT, TEXT)
@settings(max_examples=60)
@pytest.mark.filterwarnings("error")
def test_any_board_keeps_its_numbers_its_knobs_and_its_labels(tmp_path_factory, first, rest, a, b):
    model = dataclasses.replace(first.then(*rest), name=a, author=b, note=a + b)
    loaded = reloaded(model, tmp_path_factory.mktemp("model"))
    assert (loaded.name, loaded.author, loaded.note, loaded.knobs) == (a, b, a + b, model.knobs)
    for ours, theirs in zip(*map(jax.tree.leaves, (model, loaded)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_board_of_captured_pedals_and_a_harmonic_tremolo_loads_to_the_same_sound(tmp_path):
    full = phaserjax.load("small-stone-full")
    model = phaserjax.Voices.typical("harmonic-tremolo", FS).then(full, full.with_pots(colour="on"))
    np.testing.assert_array_equal(
        phaserjax.render(reloaded(model, tmp_path), X), phaserjax.render(model, X)
    )


@given(TEXT)
@settings(max_examples=10)
def test_a_graph_keeps_any_label(tmp_path_factory, note):
    graph = blocks.Unit(blocks.Gain(0.5), note=note)
    assert reloaded(graph, tmp_path_factory.mktemp("model")).note == note


@pytest.fixture
def fit_tremolo(cli, tmp_path):
    x = noise(FS)
    soundfile.write(tmp_path / "dry.wav", x, FS, "FLOAT")
    soundfile.write(tmp_path / "wet.wav", phaserjax.render(TREMOLO, x) + x[::-1] / 100, FS, "FLOAT")
    sides = f"--dry={tmp_path}/dry.wav", f"--wet={tmp_path}/wet.wav", f"--out={tmp_path}/run"
    return lambda *flags: cli("fit", *sides, "--effect=tremolo", "--noreport", *flags)


@pytest.mark.slow
def test_a_finished_run_keeps_its_edits_and_a_new_one_keeps_nothing_of_it(fit_tremolo, tmp_path):
    run = tmp_path / "run"
    fit_tremolo("--keep_seeds")
    phaserjax.save(phaserjax.load(run).with_knobs(phase=0.25), run)
    for flags in ["--error_bars"], ["--seed_batch=1"], []:
        assert "done already" in fit_tremolo("--resume", *flags).out
        assert json.loads((run / "summary.json").read_text())["error_bars"]
    assert phaserjax.load(run).phase == 0.25 and list((run / "seeds").iterdir())
    fit_tremolo("--overwrite", "--duration_seconds=0.7")
    assert phaserjax.load(run).phase != 0.25 and not list((run / "seeds").iterdir())


@pytest.mark.slow
def test_a_checkpoint_is_not_resumed_from_a_start_of_another_shape_or_step(tmp_path):
    def own(power):
        class Level(blocks.Block):
            gain: float = 0.5

            if power == 1:

                def step(self, state, x, sample_rate):
                    return state, self.gain * x
            else:

                def step(self, state, x, sample_rate):
                    return state, self.gain**2 * x

        return Level()

    x, cfg = noise(FS // 2), phaserjax.Config(sample_rate=FS)
    shapes = [blocks.Gain(blocks.Lfo(5, 0.3, 1, shape)) for shape in ("sine", "triangle")]
    for number, (first, second) in enumerate([shapes, (own(1), own(2))]):
        arguments = x, phaserjax.render(TREMOLO, x), cfg
        phaserjax.fit(*arguments, start=first, checkpoint_dir=tmp_path / str(number))
        with pytest.raises(phaserjax.PhaserError, match="another structure"):
            phaserjax.fit(*arguments, start=second, checkpoint_dir=tmp_path / str(number))
