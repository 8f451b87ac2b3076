"""Training with the paper's recipe."""

import dataclasses

import jax
import numpy as np
import pytest

import phaserjax
from helpers import FS, fit, guitar
from phaserjax import reference
from phaserjax.dafx23 import fused_frames
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import train
from phaserjax.fitting.running.job import Job

pytestmark = pytest.mark.slow

CFG = phaserjax.Config(sample_rate=FS, recipe="paper", steps=30, learning_rate=1e-3, seeds=3)


def trained(pair, params, cfg=CFG):
    dry, wet = (side[: FS // 2] for side in pair)
    objective = paper_recipe.objective_of(cfg)
    data = paper_recipe.PaperData(fused_frames.grouped_spectra(dry, objective.framing), wet)
    return train.train(objective, params, data, cfg, Job())


def test_seeds_side_by_side_equal_seeds_alone_and_nan_does_not_spread(pair):
    seeds = paper_recipe.initial_seeds(CFG)
    spoiled = seeds._replace(g1=np.array([1, np.nan, 1], np.float32))
    together = trained(pair, spoiled)
    assert together.losses.shape == (3, 30) and np.isinf(together.state.best_score[1])
    for i in (0, 2):
        alone = trained(pair, jax.tree.map(lambda x, i=i: x[i : i + 1], seeds))
        np.testing.assert_allclose(together.losses[i], alone.losses[0], rtol=1e-3)
        assert alone.losses[0, -1] < alone.losses[0, 0]
    batched = trained(pair, spoiled, dataclasses.replace(CFG, seed_batch=2))
    np.testing.assert_allclose(batched.losses, together.losses, rtol=1e-3)


def test_the_same_seed_gives_the_same_result(pair):
    short = [side[: FS // 2] for side in pair]
    first, again, other = (fit(*short, recipe="paper", steps=30, seed=s) for s in (5, 5, 6))
    np.testing.assert_array_equal(first.model.sweep_hz, again.model.sweep_hz)
    assert first.esr == again.esr != other.esr
    assert sorted(seed.outcome for seed in first.seeds) == ["beaten", "beaten", "best"]
    assert first.esr == pytest.approx(min(seed.esr for seed in first.seeds), rel=0.02)


def test_dp2_gives_the_papers_table():
    chirps, after = phaserjax.chirp_train(2.67), guitar(10)
    dry = np.r_[chirps, after]
    wet = reference.digital_phaser(dry, FS, reference.triangle_sweep(len(dry), FS, 2))
    n = len(chirps)
    result = fit(dry[:n], wet[:n], recipe="paper", window_seconds=0.08, seeds=1, steps=2_000)
    assert phaserjax.esr(wet[n:], phaserjax.render(result.model, dry)[n:]) < 0.01
    assert result.model.rate_hz == pytest.approx(0.5, abs=0.002)
    assert result.paper_values["g1"] == pytest.approx(1.0, abs=0.03)
    assert result.paper_values["g2"] == pytest.approx(0.7, abs=0.03)
    assert result.paper_values["phi"] == pytest.approx(1.0, abs=0.05)


def test_a_real_small_stone_from_chirps(recording):
    chirps = recording("ddsp-phaser/exp1/train_input_dry.mp3")
    result = fit(
        chirps, recording("ddsp-phaser/exp1/SS-A_train*"), recipe="paper", steps=2_000, seeds=1
    )
    dry = np.r_[chirps, recording("ddsp-phaser/dry/full_input_dry.mp3")[: 10 * FS]]
    wet = recording("ddsp-phaser/exp1/SS-A_full*")[: 10 * FS]
    assert phaserjax.esr(wet, phaserjax.render(result.model, dry)[len(chirps) :]) < 0.02


def test_started_by_the_search_it_learns_from_guitar(recording):
    dry, wet = recording("ddsp-phaser/dry/full*"), recording("ddsp-phaser/exp3/SS-B_full_colour*")
    settings = {"recipe": "paper", "init": "search", "window_seconds": 0.08, "seeds": 1}
    result = fit(dry, wet, duration_seconds=15, holdout_seconds=10, steps=500, **settings)
    assert result.model.recipe == "paper" and result.holdout_esr < 0.02
