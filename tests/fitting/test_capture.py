"""A pedal with its own pots: the laws, the joint fit, the command, and playing the result."""

import json
import signal

import jax
import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, SAMPLES, click, guitar, streamed, tone
from phaserjax.fitting.capture import dials, tapers
from phaserjax.model.controls.pots import Dial
from phaserjax.nn import Layer
from support.textbook_pedals import Lfo, Tremolo
from support.textbook_phaser import play

CFG = phaserjax.Config(sample_rate=FS)


def phaser(dry, rate_hz, resonance, voice="dark"):
    centre_hz = {"dark": 600, "bright": 1_100}[voice]
    return play(
        PEDAL._replace(rate_hz=rate_hz, feedback=0.07 * resonance, centre_hz=centre_hz), dry, FS
    )


def tremolo_takes():
    return [
        {
            "dry": guitar(1),
            "wet": Tremolo(Lfo(5.0, depth), depth).play(guitar(1), FS),
            "depth": depth,
        }
        for depth in (0.3, 0.6, 0.9)
    ]


@pytest.mark.parametrize(
    ("law", "powers", "is_log"),
    [
        (lambda a, b: 2 + 0 * a, {(0, 0)}, False),
        (lambda a, b: 2 + b, {(0, 0), (0, 1)}, False),
        (lambda a, b: np.exp(2 * a - b), {(0, 0), (1, 0), (0, 1)}, True),
        (lambda a, b: a * a - 0.3, {(0, 0), (1, 0), (2, 0)}, False),
    ],
)
def test_a_law_has_just_the_terms_that_it_needs(law, powers, is_log):
    rng = np.random.default_rng(0)
    settings = np.c_[np.linspace(0, 1, 7), rng.permutation(np.linspace(0, 1, 7))]
    recorded = tapers.Recorded([Dial("a", 0, 1), Dial("b", 0, 1)], settings)
    values = law(*settings.T)[:, None] + 1e-3 * rng.normal(size=(7, 1))
    found = tapers.choose(
        recorded, values, np.ones((7, 1, 1)), np.full(7, 1e-4), prefers_log=False
    ).law
    assert (set(found.powers), found.is_log) == (powers, is_log)


def test_the_next_setting_is_in_the_widest_gap():
    assert dials.least_known([Dial("a", 0, 8)], np.array([[0], [1], [2], [8]])) == {"a": 5}


@pytest.mark.slow
def test_the_command_captures_a_pot_a_switch_and_the_rate(cli, tmp_path):
    rows = ["name;dry;wet;Resonance;<b>voice</b>"]
    for i, (rate_hz, *setting) in enumerate(
        [(1.5, 1, "dark"), (3, 9, "dark"), (2, 3.5, "bright"), (2.5, 6, "bright")]
    ):
        dry = guitar(1.6, seed=i)
        for side, audio in (
            ("dry", dry),
            ("wet", np.r_[np.zeros(9 * i), phaser(dry, rate_hz, *setting)]),
        ):
            soundfile.write(tmp_path / f"{side}{i}.wav", audio, FS, "FLOAT")
        rows.append(
            f"take {i};dry{i}.wav;wet{i}.wav;{setting[0]};{setting[1]}".replace("3.5", "3,5")
        )
    (tmp_path / "takes.csv").write_text("\n".join(rows))
    out, flags = (
        tmp_path / "pedal",
        (f"--takes={tmp_path}/takes.csv", "--pots=rate_hz,resonance,<b>voice</b>"),
    )
    cli("capture", *flags, f"--out={out}")
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    assert summary["pots"] == {
        "rate_hz": ["the LFO's rate"],
        "resonance": ["the feedback"],
        "<b>voice</b>": ["the sweep's centre"],
    }
    assert all(take["left_out_esr"] < 1e-3 for take in summary["takes"]) and not summary["warnings"]
    report = (out / "report.html").read_text("utf-8")
    assert "What resonance does" in report and "<b>voice" not in report
    assert "already holds a run" in cli("capture", *flags, f"--out={out}", status=1).err

    soundfile.write(tmp_path / "new.wav", phaser(dry, 1.8, 7.5, "bright"), FS, "FLOAT")
    sides, pots = (
        (f"--dry={tmp_path}/dry3.wav", f"--wet={tmp_path}/new.wav"),
        "--pots=resonance=7.5,<b>voice</b>=Bright",
    )
    assert json.loads(cli("evaluate", f"--model={out}", *sides, pots, "--json").out)["esr"] < 1e-4
    render = (
        "render",
        f"--model={out}",
        f"--input={tmp_path}/dry3.wav",
        f"--output={tmp_path}/o.wav",
    )
    cli(*render, pots)
    assert "recorded only from 1 to 9" in cli(*render, "--pots=resonance=10", status=1).err
    assert (
        "Its positions are: dark, bright" in cli(*render, "--pots=<b>voice</b>=red", status=1).err
    )
    assert "no pot 'tone'" in cli(*render, "--pots=tone=1", status=1).err


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("name,dry,wet\na,x,y\nb,x,y", "no column for the pot 'depth'"),
        ("name,dry,wet,depth\na,x,y,1\nb,x,y,", "Line 3"),
        ("name,dry,wet,depth\na,x,y,1\nb,x,y,max", "'max' in 'b'"),
        ("name,dry,wet,depth\na,x,y,1\nb,x,y,1", "the same in every take"),
        ("name,dry,wet,depth\na,x,y,1", "two settings or more"),
        ("name,dry,wet,depth\na,x,y,1\nb,x,y,2", "Line 2"),
    ],
)
def test_a_bad_table_is_named(cli, tmp_path, table, words):
    (tmp_path / "t.csv").write_text(table)
    flags = f"--takes={tmp_path}/t.csv", "--pots=depth", f"--out={tmp_path}/out"
    assert words in cli("capture", *flags, status=1).err


@pytest.mark.slow
def test_an_interrupted_capture_resumes_without_fitting_again(tmp_path, monkeypatch):
    def interrupt(progress):
        if progress.stage == "join" and progress.done == 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        phaserjax.capture(
            tremolo_takes(), ["depth"], CFG, progress=interrupt, checkpoint_dir=tmp_path
        )
    monkeypatch.setattr("phaserjax.fitting.refine.descent.Descent.run", pytest.fail)
    found = phaserjax.capture(tremolo_takes(), ["depth"], CFG, checkpoint_dir=tmp_path)
    model = found.model.with_pots(depth=0.5)
    assert model.gain * np.array(model.control_range()) == pytest.approx([0.5, 1], abs=0.005)
    assert not found.guessed_tapers and not found.warnings


@pytest.mark.slow
def test_a_take_from_another_pedal_is_named(small_budget):
    other = {"name": "odd", "dry": guitar(1), "wet": phaser(guitar(1), 3, 5), "depth": 0.5}
    with pytest.raises(phaserjax.PhaserError, match="'odd' seems to be from another pedal"):
        phaserjax.capture([*tremolo_takes()[::2], other], ["depth"], CFG)


@pytest.fixture(scope="module")
def full():
    return phaserjax.load("small-stone-full")


def test_every_setting_is_stable(full):
    for colour in ("off", "on"):
        for rate_hz in np.geomspace(*full.knob_range("pot_rate_hz"), 3):
            y = phaserjax.render(
                full.with_pots(rate_hz=rate_hz, colour=colour), np.pad(tone(200, 2_000), (0, FS))
            )
            assert np.abs(y[-2_000:]).max() < 1e-3


def test_pots_go_round_trips_and_keep_the_knobs_turned_before(full, tmp_path):
    phaserjax.save(full.with_knobs(mix=0.2).with_pots(colour="on", rate_hz=2), tmp_path)
    back = phaserjax.load(tmp_path).with_pots(**full.pots.values())
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), back, full.with_knobs(mix=0.2)
    )
    assert (
        phaserjax.load(SAMPLES / "model-v3/captured.json").with_pots(depth=0.3).control_range()[0]
        > 0
    )
    document = json.loads((tmp_path / "model.json").read_text())
    del document["pots"]["laws"][0]
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(phaserjax.PhaserError, match="do not fit the model"):
        phaserjax.load(tmp_path)


@pytest.mark.slow
def test_pots_under_jit_vmap_and_grad_and_in_the_layer(full):
    x, rates = guitar(0.5)[:3_000], np.array([0.3, 1.5], np.float32)
    expected = np.array(
        [phaserjax.render(full, x, pots={"rate_hz": r, "colour": "on"}) for r in rates]
    )
    pots = {"rate_hz": rates, "colour": "on"}
    assert phaserjax.esr(expected, Layer(full)(np.array([x, x]), pots=pots)) < 1e-6

    def power(rate_hz):
        return (phaserjax.render(full.with_pots(rate_hz=rate_hz), x) ** 2).sum()

    slopes = [(power(1.01 * r) - power(0.99 * r)) / (0.02 * r) for r in rates]
    assert jax.jit(jax.vmap(jax.grad(power)))(rates) == pytest.approx(slopes, rel=0.03)


def test_a_pot_follows_a_curve_and_a_switch_flips_in_a_stream_without_a_click(full):
    x = tone(330, 12_800)
    curved = phaserjax.render(full, x, pots={"rate_hz": np.full(len(x), 2.0)})
    assert phaserjax.esr(phaserjax.render(full.with_pots(rate_hz=2), x), curved) < 1e-4
    y = streamed(np.split(x, 100), [full] * 50 + [full.with_pots(colour="on")])
    assert click(y, 6_400) < 3


def test_the_preset_is_the_real_pedal_at_another_rate(full, recording):
    dry, wet = (
        recording(f"*lossless/{name}*")[12 * FS : 17 * FS] for name in ("dry/test1", "exp3/SS-D")
    )
    assert phaserjax.evaluate(full, dry, wet, pots={"colour": "on"}).esr < 0.003
