"""A user's program, written against release 0.1.0 (commit 1017fa2), which must always run.

It touches every public name, flag and JSON key of that release, and imports nothing private.
"""

import dataclasses
import json
import warnings

import jax
import numpy as np
import optax
import pytest

import phaserjax as pj
from helpers import FS, SAMPLES

SUMMARY_KEYS = """finished esr steady_esr holdout_esr rate_hz phase wander_cycles stages feedback
    mix latency_samples drift_ppm seconds_fitted warnings corrections paper_values seeds
    config""".split()
EVALUATION_KEYS = "esr rate_hz phase latency_samples drift_ppm warnings corrections".split()
KNOBS = {"rate_hz": 2, "phase": 0.1, "depth": 0.5, "centre_hz": 900, "feedback": 0.2, "mix": 0.4}
SETTINGS = {
    **{"recipe": "auto", "stages": 4, "start_seconds": 0.0, "duration_seconds": 2.5, "seeds": 12},
    **{"holdout_seconds": 0.5, "seed": 0, "steps": 125, "learning_rate": 0.03, "patience": 100},
    **{
        "window_seconds": 0.04,
        "dft_factor": 1,
        "seed_batch": 12,
        "dry_channel": 0,
        "wet_channel": 0,
    },
}
pytestmark = pytest.mark.slow


def test_the_library(pair, tmp_path):
    (x, y), stages = pair, []
    cfg = pj.Config(sample_rate=FS, wet_sample_rate=FS, **SETTINGS)
    result = pj.fit(x, y, cfg, progress=stages.append, checkpoint_dir=tmp_path, resume=False)
    counts = [(done, total) for stage, done, total, _ in stages if stage == "train"]
    assert counts[0] == (25, 125) and counts[-1] == (125, 125)
    assert isinstance(result, pj.Result) and result.finished and result.config == cfg
    assert max(result.esr, result.steady_esr, result.holdout_esr) < 1e-5
    assert result.wander_cycles == result.latency_samples == result.drift_ppm == 0
    assert result.warnings == result.corrections == () and result.paper_values is None
    assert set(SUMMARY_KEYS) <= set(json.loads(json.dumps(result.summary())))
    assert "ESR" in result.figures() and repr(result).startswith("Phaser")
    assert len(result.seeds) == 12 and [s.outcome for s in result.seeds].count("best") == 1
    label, history, esr, outcome = min(result.seeds, key=lambda seed: seed.esr)
    assert "4 stages" in label and history[-1] < history[0] and esr < 0.05 and outcome == "best"
    dry, wet, estimate, cycles = result.audio
    assert len(dry) == len(cycles) and pj.esr(wet, estimate) == result.esr

    model = result.model
    assert isinstance(model, pj.Phaser) and (model.stages, model.recipe) == (4, "auto")
    assert model.break_hz(np.linspace(0, 1, 999)).max() == pytest.approx(
        model.sweep_hz.max(), rel=1e-3
    )
    assert model.response(np.array([100.0, 200.0]), np.zeros(3)).shape == (3, 2)
    fields = """rate_hz sweep_hz stage_ratios phase gain mix feedback loop_delay_samples pre wet
        loop post sample_rate stereo_phase recipe window_seconds dft_factor finished""".split()
    copy = pj.Phaser(**{name: getattr(model, name) for name in fields})
    leaves = jax.tree.leaves(dataclasses.replace(copy, gain=2.0))
    assert len(leaves) == 28 and leaves[1] is model.sweep_hz and leaves[4] == 2.0
    assert model.post._fields == ("frequency_hz", "damping", "low", "band", "high")

    turned = model.with_knobs(**KNOBS, stereo_phase=0.25)
    assert turned.centre_hz == pytest.approx(900) and pj.render(turned, x, 48_000).shape == (
        len(x),
        2,
    )
    assert (
        pj.esr(y, pj.render(model, x, sample_rate=FS, engine="frames", window_seconds=0.03)) < 0.02
    )
    assert jax.grad(lambda m: pj.esr(y[:999] / 2, pj.render(m, x[:999])))(model).gain > 0
    state, block = pj.stream(model, pj.stream_init(model, FS, channels=1), x[:128])
    assert pj.esr(y[:128], block) < 1e-4 and state is not None
    score = pj.evaluate(
        model, x, y, FS, wet_sample_rate=FS, dry_channel=0, wet_channel=0, engine="samples"
    )
    assert isinstance(score, pj.Evaluation) and score.esr < 1e-5
    assert set(EVALUATION_KEYS) <= set(json.loads(json.dumps(dataclasses.asdict(score))))

    pj.save(model, tmp_path / "pedal.json")
    assert pj.load(tmp_path / "pedal.json").rate_hz == model.rate_hz
    assert pj.load("small-stone").stages == pj.load("small-stone-colour").stages == 4
    assert 'hslider("[3] centre' in pj.to_faust(model, channels=1)
    assert len(pj.chirp_train(seconds=1, sample_rate=8_000)) == 8_000
    plots = pj.plots
    figures = plots.sweep(result), plots.responses(model), plots.error(result), plots.losses(result)
    assert all(figure.axes for figure in figures)
    with pytest.raises(pj.PhaserError):
        pj.Config(sample_rate=1)
    with warnings.catch_warnings(action="error"), pytest.raises(pj.PhaserWarning):
        pj.render(dataclasses.replace(model, feedback=1.5), x)


def test_the_papers_functions(pair):
    x, cfg = pair[0][:5_000], pj.Config(sample_rate=FS, window_seconds=0.02)
    params = jax.jit(pj.paper.init, static_argnums=1)(jax.random.key(0), cfg)
    slopes = jax.jit(jax.grad(lambda p: pj.esr(x, pj.paper.apply(p, x, cfg, damped=True))))(params)
    assert isinstance(optax.tree.conj(slopes), pj.paper.Params) and slopes.g1 != 0
    assert pj.paper.to_phaser(params, cfg).recipe == "paper"


def test_the_commands(sides, cli, tmp_path):
    def flags(values):
        return [f"--{name}={value}" for name, value in values.items()]

    cli(
        "fit",
        *sides,
        f"--out={tmp_path}/run",
        *flags(SETTINGS),
        "--resume",
        "--overwrite",
        "--noreport",
    )
    assert set(SUMMARY_KEYS) <= set(json.loads((tmp_path / "run/summary.json").read_text("utf-8")))
    model = f"--model={tmp_path}/run"
    printed = cli("evaluate", model, *sides, "--engine=samples", "--dry_channel=0", "--json").out
    assert set(EVALUATION_KEYS) <= set(json.loads(printed))
    files = f"--input={tmp_path}/dry.wav", f"--output={tmp_path}/out.wav"
    cli(
        "render",
        model,
        *files,
        *flags(KNOBS),
        "--stereo_phase=0.2",
        "--engine=frames",
        "--window_seconds=0.03",
    )
    cli(
        "export",
        f"--model={SAMPLES}/model-v1.json",
        f"--output={tmp_path}/pedal.dsp",
        "--channels=1",
    )
    cli("signal", f"--output={tmp_path}/chirps.wav", "--seconds=1", "--sample_rate=8000")
    assert {"out.wav", "pedal.dsp", "chirps.wav"} <= {file.name for file in tmp_path.iterdir()}
    for command, names in (
        ("fit", "coordinator_address process_count process_index"),
        ("demo", "out overwrite"),
    ):
        assert all(f"--{name}" in cli(command, "--help").out for name in names.split())
