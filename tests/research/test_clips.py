"""Several clips of one setting, error bars, and what a fit says of its seeds."""

import json

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, guitar, model_of, noise
from phaserjax.fitting.outcome import error_bars
from phaserjax.fitting.sources import fragments
from support.textbook_pedals import Lfo
from support.textbook_phaser import play

CFG = phaserjax.Config(sample_rate=FS)


@pytest.fixture
def folders(tmp_path):
    """Three clips of one pedal, and one of another."""
    pedals = [PEDAL._replace(phase=phase) for phase in (0.1, 0.5, 0.8)]
    for number, pedal in enumerate([*pedals, PEDAL._replace(centre_hz=300.0)]):
        dry = guitar(1.5 - 0.1 * number, seed=number)
        wet = np.r_[np.zeros(10 * number), play(pedal, dry, FS)]
        for side, audio, ending in ("dry", dry, "wav"), ("wet", wet, "aiff"):
            (tmp_path / side).mkdir(exist_ok=True)
            soundfile.write(tmp_path / side / f"{number}.{ending}", audio, FS, "FLOAT")
    return [f"--{side}={tmp_path / side}" for side in ("dry", "wet", "out")]


@pytest.mark.slow
def test_folders_of_clips_give_one_pedal_and_name_the_odd_clip(cli, folders, tmp_path):
    logdir = f"--logdir={tmp_path}/curves"
    printed = cli(
        "fit", *folders, "--effect=phaser", "--noreport", "--keep_seeds", "--error_bars", logdir
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["esr"] < 1e-5 and "Clip 3.aiff does not agree" in printed.err
    clips = summary["clips"][:3]
    assert [clip["latency_samples"] for clip in clips] == pytest.approx([0, 10, 20], abs=0.05)
    turns = np.diff([clip["phase"] for clip in clips]) % 1
    assert turns == pytest.approx([0.4, 0.3], abs=1e-3)
    assert "95% within" in printed.out and summary["error_bars"]["mix"] == pytest.approx(
        [0.5] * 2, abs=0.01
    )
    best = [seed["outcome"] for seed in summary["seeds"]].index("best")
    assert phaserjax.load(tmp_path / f"out/seeds/seed-{best}.json").mix == summary["mix"]
    (events,) = (tmp_path / "curves").glob("events.out.tfevents.*")
    assert b"progress/refine" in events.read_bytes() and b"result/esr" in events.read_bytes()


@pytest.mark.slow
def test_a_clip_that_is_cut_from_the_middle_of_a_note_is_not_called_odd():
    """A loud chord ends just before the second clip, which holds only its ring."""
    pedal = PEDAL._replace(feedback=0.8)
    first, second = guitar(1.5), np.r_[30 * noise(FS // 10), guitar(1.4, seed=1)]
    cut = slice(FS // 10, None)
    clips = [(first, play(pedal, first, FS)), (second[cut], play(pedal, second, FS)[cut])]
    result = phaserjax.fit_clips(clips, phaserjax.Config(sample_rate=FS, stages=4))
    assert not result.warnings and max(clip.esr for clip in result.clips) < 1e-4


def test_a_clip_with_one_side_is_named(cli, folders, tmp_path):
    (tmp_path / "wet/2.aiff").unlink()
    assert "2.wav has no file of its name" in cli("fit", *folders, status=1).err
    assert "is no folder" in cli("fit", *folders, f"--wet={tmp_path}/dry/0.wav", status=1).err


def test_bad_clips_name_their_remedy():
    with pytest.raises(phaserjax.PhaserError, match="fit_clips"):
        phaserjax.fit([guitar(1), guitar(2)], [guitar(1), guitar(2)], CFG)
    with pytest.raises(phaserjax.PhaserError, match="list of pairs"):
        phaserjax.fit_clips([guitar(1)], CFG)
    with pytest.raises(phaserjax.PhaserError, match="In clip 1"):
        phaserjax.fit_clips([(guitar(1), np.zeros(FS))], CFG)


@pytest.mark.parametrize("shape", ["sine", "triangle"])
def test_fragments_of_under_half_a_cycle_give_the_lfo(shape):
    rng, seconds = np.random.default_rng(0), np.arange(40) / 40
    phases = rng.random(20)
    tracks = [
        2 + 3 * Lfo(0.4, phase, shape).at(40, 40) + 0.02 * rng.normal(size=40) for phase in phases
    ]
    rate_hz, found, table = fragments.one_lfo(
        [fragments.Fragment(seconds, t, np.ones(40)) for t in tracks]
    )
    assert rate_hz == pytest.approx(0.4, rel=0.03)
    assert (table.min(), table.max()) == pytest.approx((2, 5), abs=0.1)
    assert np.abs((found - phases + 0.5) % 1 - 0.5).max() < 0.02


@pytest.mark.slow
def test_short_clips_give_the_pedal(small_budget):
    slow, drys = PEDAL._replace(rate_hz=0.8), [guitar(0.5, seed=i) for i in range(8)]
    clips = [(x, play(slow._replace(phase=0.382 * i), x, FS)) for i, x in enumerate(drys)]
    result = phaserjax.fit_clips(clips, phaserjax.Config(sample_rate=FS, stages=4))
    assert result.model.rate_hz == pytest.approx(0.8, rel=1e-3) and not result.warnings
    assert phaserjax.evaluate(result.model, guitar(2), play(slow, guitar(2), FS)).esr < 1e-4


def test_error_bars_grow_with_the_noise_and_hold_the_truth():
    dry, widths = guitar(2), []
    for level in 0.01, 0.1:
        wet = play(PEDAL, dry, FS) + level * noise(len(dry))
        bars = error_bars.of(model_of(), [error_bars.lock_of(model_of(), dry, wet, False)])
        assert list(bars) == ["rate_hz", "control_min", "control_max", "feedback", "mix"]
        assert bars["feedback"].low < PEDAL.feedback < bars["feedback"].high
        widths.append(np.array([bar.high - bar.low for bar in bars.values()]))
    assert widths[1] / widths[0] == pytest.approx(10, rel=0.3)


def test_the_best_seed_is_the_result_and_filters_are_given_by_their_gains(fitted):
    (best,) = [i for i, seed in enumerate(fitted.seeds) if seed.outcome == "best"]
    assert fitted.seeds[best].esr == fitted.esr and fitted.seed_models[best] is fitted.model
    for seed, model in zip(fitted.seeds, fitted.seed_models):
        assert (model is None) == seed.label.startswith("only guessed")
    assert "whole tone" in repr(fitted) and "damping" not in repr(fitted)
