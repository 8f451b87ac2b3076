"""The Faust export, compiled in single precision and compared with `render`."""

import shutil
import subprocess

import numpy as np
import pytest

import phaserjax
from helpers import FS, PEDAL, ROOT, coloured_model, fit, guitar, model_of

pytestmark = pytest.mark.skipif(
    not (shutil.which("faust") and shutil.which("c++")), reason="Needs faust and a C++ compiler."
)


@pytest.fixture
def build(cli, tmp_path):
    def build(model):
        phaserjax.save(model, tmp_path)
        cli("export", f"--model={tmp_path}", f"--output={tmp_path}/pedal.dsp")
        subprocess.run(
            ["faust", "-a", ROOT / "tests/faust_host.cpp", "pedal.dsp", "-o", "pedal.cpp"],
            cwd=tmp_path,
            check=True,
        )
        subprocess.run(["c++", "-O1", "pedal.cpp", "-o", "pedal"], cwd=tmp_path, check=True)

        def play(x, rate=FS, **sliders):
            words = [str(word) for item in sliders.items() for word in item]
            raw = subprocess.check_output(
                [tmp_path / "pedal", str(rate), *words], input=x.tobytes()
            )
            return np.frombuffer(raw, np.float32).reshape(-1, 2)

        return play

    return build


def test_any_sample_rate_any_knobs_and_a_long_take(build):
    model, x = coloured_model(), guitar(2)
    play = build(model)
    for rate in (22_050, FS, 192_000):
        assert phaserjax.esr(phaserjax.render(model, x, rate), play(x, rate)[:, 0]) < 1e-5
    long = np.tile(x, 60)
    assert phaserjax.esr(phaserjax.render(model, long)[-FS:], play(long)[-FS:, 1]) < 1e-5
    knobs = {"phase": 0.3, "depth": 1.5, "feedback": -0.9, "mix": 0.7}
    turned = model.with_knobs(rate_hz=5, centre_hz=500, stereo_phase=-0.25, **knobs)
    assert (
        phaserjax.esr(
            phaserjax.render(turned, x),
            play(x, rate=FS, centre=500, stereo=-0.25, **{"/pedal/rate": 5}, **knobs),
        )
        < 1e-5
    )


@pytest.mark.filterwarnings("ignore::phaserjax.PhaserWarning")
@pytest.mark.parametrize("kind", ["auto", "paper", "twelve stages"])
def test_the_export_equals_render(build, pair, kind):
    if kind == "paper":
        model = fit(*(side[:20_000] for side in pair), recipe="paper", steps=200).model
    else:
        model = (
            phaserjax.load("small-stone-colour")
            if kind == "auto"
            else model_of(PEDAL._replace(ratios=(1,) * 12))
        )
    expected = phaserjax.render(model, pair[0], engine="samples")
    assert phaserjax.esr(expected, build(model)(pair[0])[:, 0]) < 1e-5
