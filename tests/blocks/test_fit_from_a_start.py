"""Any model locked to a take, and refined from there."""

import dataclasses
import json
import re

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, ROOT, SAMPLES, guitar, model_of, noise
from phaserjax import blocks
from support import textbook_pedals as textbook

pytestmark = pytest.mark.slow
CFG, X = phaserjax.Config(sample_rate=FS), guitar(2)


def chorus(rate_hz, low_ms, high_ms, mix):
    voice = blocks.Series(
        line=blocks.Delay(blocks.Lfo(rate_hz, low_ms, high_ms)), level=blocks.Gain(mix)
    )
    return blocks.Parallel(dry=blocks.Gain(0.5), wet=voice)


def test_the_tutorial_runs():
    page, names = (ROOT / "docs/blocks.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    found = names["result"].model.parameters()
    assert found["wet.loop.back.tone.cutoff_hz"] == pytest.approx(1_500, rel=1e-3)
    assert found["wet.loop.back.amount.gain"] == pytest.approx(0.6, rel=1e-3)
    assert all(f"`{name}" in page for name in blocks.__all__)


def test_a_pedal_keeps_its_class_and_what_is_held(pair):
    start = model_of().with_knobs(rate_hz=0.4, phase=0.5, centre_hz=1_000, feedback=0.1, level_db=9)
    hold = ["pre", "wet", "loop", "post", "mix", "loop_delay_samples"]
    result = phaserjax.fit(*(side[: 2 * FS] for side in pair), CFG, start=start, hold=hold)
    model = result.model
    assert isinstance(model, phaserjax.Phaser) and (model.mix, model.pre) == (start.mix, start.pre)
    found = model.rate_hz, model.feedback, model.centre_hz, model.gain
    assert found == pytest.approx((PEDAL.rate_hz, PEDAL.feedback, PEDAL.centre_hz, 1), rel=0.01)
    assert result.steady_esr < 1e-5 and not result.warnings


def test_a_graph_from_the_command_line(cli, tmp_path):
    wet = textbook.Delay(textbook.Lfo(1.7, 0.4), 8.0, 2.0).play(X, FS)
    soundfile.write(tmp_path / "dry.wav", X, FS, "FLOAT")
    soundfile.write(tmp_path / "wet.wav", np.r_[np.zeros(70), -wet], FS, "FLOAT")
    phaserjax.save(chorus(0.5, 8.2, 9.8, 0.3), tmp_path / "start.json")
    sides, run = (f"--dry={tmp_path}/dry.wav", f"--wet={tmp_path}/wet.wav"), tmp_path / "run"
    flags = "fit", *sides, f"--out={run}", f"--start={tmp_path}/start.json"
    assert "Delay(delay_ms=lfo1)" in cli(*flags).out
    summary = json.loads((run / "summary.json").read_text("utf-8"))
    assert summary["latency_samples"] == 70 and summary["steady_esr"] < 1e-4
    found = [summary["parameters"][f"wet.line.delay_ms.{end}"] for end in ("low", "high")]
    assert [*found, summary["rate_hz"]] == pytest.approx([8, 10, 1.7], rel=1e-3)
    assert "Fitted from your" in (run / "report.html").read_text("utf-8")
    assert "done already" in cli(*flags, "--resume", "--noreport").out
    assert "another start" in cli(*flags, "--resume", "--hold=dry", status=1).err
    assert json.loads(cli("evaluate", *sides, f"--model={run}", "--json").out)["esr"] < 1e-4
    playing = "render", f"--model={run}", f"--input={tmp_path}/dry.wav", f"--output={run}/y.wav"
    cli(*playing)
    assert phaserjax.esr(-wet, soundfile.read(run / "y.wav")[0]) < 1e-4
    assert "blocks.Knob" in cli(*playing, "--depth=2", status=1).err


def test_a_graph_that_cannot_reach_the_takes_level_is_told_so():
    y = 3 * phaserjax.render(chorus(2.0, 8, 9, 0.5), X[:FS])
    result = phaserjax.fit(X[:FS], y, CFG, start=chorus(2.0, 8, 9, 0.5), hold="*")
    assert not result.is_identified and "gain is 3 times" in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": "bf-2"}, "load"),
        ({"hold": ["mix"]}, "Give start"),
        ({"start": model_of(), "hold": ["mxi"]}, "no parameter 'mxi'"),
        ({"start": model_of(), "hold": ["*phase"]}, "cannot be held"),
        ({"ranges": {"mix": (0, 1)}}, "Give start"),
        ({"start": model_of(), "ranges": {"mix": (0.6, 0.2)}}, "is empty"),
        ({"start": model_of(), "ranges": {"mix": (0, 2)}}, "range of mix"),
        ({"start": model_of(), "ranges": {"mix": 0.5}}, "a pair"),
        ({"start": model_of(), "ranges": {"mix": (0, 1)}, "hold": "mix"}, "both held"),
    ],
)
def test_a_bad_start_is_refused(settings, message):
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.fit(X, X[::-1], CFG, **settings)


def test_a_board_is_locked_from_any_phases():
    first, second = (
        phaserjax.load("small-stone-colour"),
        phaserjax.load("bf-2").with_knobs(rate_hz=0.9),
    )
    y = phaserjax.render(second.with_knobs(phase=0.3), phaserjax.render(first, X, phase=0.7))
    score = phaserjax.evaluate(blocks.Series(first, second), X, y)
    assert (score.phase, score.second_phase) == pytest.approx((0.7, 0.3), abs=1e-3)
    assert score.esr < 1e-6


@pytest.mark.parametrize("name", ["chain", "voices", "small-stone-full"])
def test_an_evaluation_holds_its_whole_lock_and_its_audio(name):
    pots = {"colour": "on"} if "full" in name else None
    model = phaserjax.load(name if pots else SAMPLES / f"model-v3/{name}.json")
    played = model.with_pots(rate_hz=1.2, **pots) if pots else model
    for number, (rate_hz, _) in enumerate(played.lfos()):
        played = played.with_lfo(number, rate_hz, 0.7 - 0.4 * number)
    y = phaserjax.render(played, X)
    score = phaserjax.evaluate(model, X, y, pots=pots)
    assert (
        max(phaserjax.esr(y, own) for own in (phaserjax.render(score.model, X), score.audio)) < 1e-5
    )
    assert json.loads(json.dumps(dataclasses.asdict(score)))["esr"] < 1e-5


def test_then_plays_one_pedal_after_another_and_a_dropped_model_is_named(cli, tmp_path):
    x = noise(5_000) / 10
    soundfile.write(tmp_path / "in.wav", x, FS, "FLOAT")
    flags = (
        "render",
        "--model=small-stone",
        f"--input={tmp_path}/in.wav",
        f"--output={tmp_path}/y.wav",
    )
    assert "--then" in cli(*flags, "--model=bf-2").err
    cli(*flags, "--then=bf-2", "--then=small-stone")
    for name in "small-stone", "bf-2", "small-stone":
        x = phaserjax.render(phaserjax.load(name), x)
    assert phaserjax.esr(x, soundfile.read(tmp_path / "y.wav")[0]) < 1e-9
    cli("export", "--model=small-stone", "--then=bf-2", f"--output={tmp_path}/board.dsp")
    board = blocks.Series(phaserjax.load("small-stone"), phaserjax.load("bf-2"))
    assert (tmp_path / "board.dsp").read_text() == phaserjax.to_faust(board, 2)
