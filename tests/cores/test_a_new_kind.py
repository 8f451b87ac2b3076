"""The kind of pedal that docs/contributing.md adds, with nothing but what that page says."""

import dataclasses
import re
import sys

import jax
import numpy as np
import pytest

import phaserjax
import phaserjax.nn
from helpers import FS, ROOT, fit, noise, quick_jit, streamed
from phaserjax import config, cores, registry


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    (folder := tmp_path_factory.mktemp("cores") / "tone").mkdir()
    (folder / "tone.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[1])
    line = re.search(r"```text\n(.*?)```", page, re.S)[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "__path__", [*cores.__path__, str(folder.parent)])
        patch.setitem(registry.CORES, "tone", eval(f"{{{line}}}", vars(registry))["tone"])
        patch.setitem(registry.EFFECTS, "tone", "tone")
        patch.setitem(config._CHOICES, "effect", ("auto", *registry.EFFECTS))
        typical = registry.model_class("tone").typical("tone", FS)
        yield dataclasses.replace(typical, treble=-0.3, phase=0.2)
    del sys.modules["phaserjax.cores.tone.tone"]


def textbook(x, treble=-0.3):
    height = np.sin(np.pi * (0.2 + 2 * np.arange(len(x)) / FS)) ** 2
    held, y = 0.0, []
    for sample, g in zip(x.tolist(), np.tan(np.pi * 200 * 10**height / FS).tolist()):
        low = (g * sample + held) / (1 + g)
        held = 2 * low - held
        y.append(low + treble * (sample - low))
    return np.array(y)


def test_every_engine_plays_it_and_it_has_gradients(model):
    x = noise(4_000)
    outputs = (
        phaserjax.render(model, x),
        phaserjax.render(model.graph(), x),
        streamed(np.split(x, 40), [model] * 40),
    )
    assert all(phaserjax.esr(textbook(x), y) < 1e-7 for y in outputs)

    def energy(treble):
        return (phaserjax.render(dataclasses.replace(model, treble=treble), x) ** 2).sum()

    slope = np.sum(textbook(x, -0.2) ** 2 - textbook(x, -0.4) ** 2) / 0.2
    assert quick_jit(jax.grad(energy))(-0.3) == pytest.approx(slope, rel=1e-3)


def test_it_prints_saves_exports_and_is_a_layer(model, tmp_path):
    assert "200 to 2000 Hz" in str(model) and "treble      -0.3" in str(model)
    phaserjax.save(model, tmp_path / "model.json")
    assert phaserjax.load(tmp_path / "model.json").treble == -0.3
    for name in ("tone.dsp", "tone.c", "tone.html"):
        phaserjax.export(model, tmp_path / name)
        assert (tmp_path / name).stat().st_size > 1_000
    assert phaserjax.nn.Layer(model).to_model().treble == pytest.approx(-0.3)


@pytest.mark.slow
def test_a_fit_finds_it(model):
    x = noise(2 * FS)
    result = fit(x, textbook(x), effect="tone")
    assert type(result.model) is type(model) and result.esr < 1e-4
    assert result.model.control_range() == pytest.approx((200, 2_000), rel=0.05)
