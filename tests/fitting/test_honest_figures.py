"""Short takes, names, and the figure that leads."""

import dataclasses
import re

import numpy as np
import pytest

import phaserjax
from helpers import FS, fit, guitar, noise, rising
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import pipeline
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import modulation
from phaserjax.model.modulation import EnvelopeCurve
from phaserjax.report import page

CFG = phaserjax.Config(sample_rate=FS)
TREMOLO = phaserjax.Tremolo.typical("tremolo", FS)


def clip(recording, setting, number):
    names = f"input_clip{number}_input.wav", f"{setting}_clip{number}_target.wav"
    return [recording(f"modulation_fx/{name}") for name in names]


@pytest.mark.parametrize(("cycles", "peaks"), [(1, 1), (1.5, 2), (3, 3)])
def test_a_wave_s_peaks_are_counted_from_any_phase_and_through_ripple(cycles, peaks):
    t = np.arange(96) / 96
    wave = -np.cos(2 * np.pi * cycles * t) + 0.1 * np.sin(2 * np.pi * 20 * t)
    assert {modulation.count_peaks(np.roll(wave, k)) for k in range(0, 96, 7)} == {peaks}


def test_a_cycle_and_a_half_has_its_true_rate(recording):
    x, y = clip(recording, "SS-E", 4)
    result = fit(x, np.r_[x[:52_920], y[52_920:]], effect="phaser")
    assert result.model.rate_hz == pytest.approx(0.405, abs=0.01)


def test_one_note_of_a_phase_45_is_two_stages_under_one_lfo(recording):
    for number, part in (8, slice(None)), (10, slice(12_000, 75_000)):
        sides = (recording(f"egfxset/{number}_egfx_{side}.wav")[part] for side in ("dry", "ph_wet"))
        model = fit(*sides).model
        assert (model.effect, model.stages, len(model.lfos())) == ("phaser", 2, 1)


def test_an_auto_wah_on_a_rough_rig_is_named_with_its_error(recording, no_boards):
    sides = (recording(f"others/auto_wah_{side}.flac")[: 4 * FS] for side in ("dry", "wet"))
    result = fit(*sides)
    assert str(result).startswith("Wah") and "unexplained" in result.warnings[0]


@pytest.mark.slow
def test_a_gain_that_falls_as_the_playing_swells_is_a_compressor(tmp_path):
    envelope = EnvelopeCurve(0.005, 0.1, 0.002, 1.0, 0.4, np.linspace(0, -0.6, 8))
    squeezer = dataclasses.replace(TREMOLO, sweep_level=np.ones(1), envelope=envelope)
    result = fit(guitar(2), phaserjax.render(squeezer, guitar(2)))
    assert result.model.effect == "compressor" and "No LFO" in result.warnings[0]
    phaserjax.save(phaserjax.load("bf-2").then(result.model), tmp_path)
    assert list(phaserjax.load(tmp_path).parts()) == ["flanger", "compressor"]


def test_voices_that_pulse_together_are_a_tremolo():
    from phaserjax.cores.voices import naming

    seesaw = phaserjax.Voices.typical("harmonic-tremolo", FS)
    together = tuple(voice._replace(level=seesaw.voices[0].level) for voice in seesaw.voices)
    assert naming.name(seesaw) == ("harmonic-tremolo", True)
    assert naming.name(dataclasses.replace(seesaw, voices=together)) == ("tremolo", True)


def wandering(seconds):
    """A take whose LFO strays, and where it strays to."""
    x = noise(seconds * FS)
    wander = 0.06 * np.sin(2 * np.pi * np.arange(len(x)) / len(x)) ** 3
    return (
        x,
        np.float32(x * (0.65 - 0.35 * np.cos(2 * np.pi * (5 * np.arange(len(x)) / FS + wander)))),
        wander,
    )


@pytest.mark.slow
def test_the_saved_model_s_error_leads_with_the_holdout_beside_it():
    x, y, wander = wandering(2)
    y[-FS // 2 :] *= 2
    live, split = np.ones(len(x), bool), len(x) - FS // 2
    fitted = Fitted(TREMOLO, Take(x, y, live, live, FS, Clock()), (), wander[None, :split])
    result = pipeline.score(fitted, split, dataclasses.replace(CFG, holdout_seconds=0.5))
    saved = phaserjax.esr(y[:split], phaserjax.render(TREMOLO, x)[:split])
    assert result.esr < saved / 100 and verdict.headline(result).endswith("the audio fitted")
    printed = [
        line.split()[1:] for line in str(result).splitlines() if re.match("  (ESR|hold|foll)", line)
    ]
    assert float(printed[0][0].rstrip("%,")) == pytest.approx(100 * saved, rel=0.01)
    assert printed[1][0] == "ESR" and "wander" in printed[2]
    result = dataclasses.replace(result, seeds=())
    header = re.search("<header.*</header>", page.html(result, "dry", "wet"), re.S)[0]
    figures = [float(x) for x in re.findall(r"([\d.]+)%", header)[:2]]
    assert figures == pytest.approx([100 * saved, 100 * result.holdout_esr], rel=0.01)


@pytest.mark.slow
def test_a_followed_lock_has_the_best_steady_model_and_tells_its_error():
    x, y, _ = wandering(4)
    x[FS:], y[FS:] = x[FS:] / 30, y[FS:] / 30
    plain, followed = (phaserjax.evaluate(TREMOLO, x, y, follow_wander=f) for f in (False, True))
    saved = phaserjax.esr(y, phaserjax.render(followed.model, x))
    assert followed.esr < saved == pytest.approx(followed.steady_esr, rel=0.01)
    assert saved < 1.05 * plain.esr and plain.steady_esr == plain.esr


@pytest.mark.slow
def test_a_capture_tells_what_its_saved_model_leaves():
    x, y, _ = wandering(4)
    takes = [{"dry": x, "wet": y, "level": 1}, {"dry": x, "wet": y / 2, "level": 0}]
    found = phaserjax.capture(takes, ["level"], dataclasses.replace(CFG, effect="tremolo"))
    scored = phaserjax.evaluate(found.model, x, y, pots={"level": 1})
    assert found.takes[0].steady_esr == pytest.approx(scored.esr, rel=0.05)
    assert found.takes[0].esr < scored.esr / 2 and "saved model" in str(found)


@pytest.mark.slow
def test_no_filter_takes_the_place_of_a_mix_that_is_held():
    x, pedal = noise(FS // 2), phaserjax.Wah.typical("wah", FS).with_knobs(rate_hz=6, mix=0.3)
    start = pedal.with_knobs(mix=0.9)
    cfg = phaserjax.Config(sample_rate=FS, seeds=32)
    result = phaserjax.fit(x, phaserjax.render(pedal, x), cfg, start=start, hold="mix")
    assert result.model.mix == 0.9 and "mix" not in result.error_bars()
    assert phaserjax.model.pedal.normalised(result.model).mix == pytest.approx(0.9, abs=1e-4)


@pytest.mark.slow
def test_clips_take_nothing_from_an_odd_one_and_tell_of_each():
    loud = np.clip(5 * noise(FS, 3), -0.6, 0.6)
    drys, rates_hz = [noise(FS // 2), noise(FS, 1), loud], (8, 5, 5)
    clips = [(x, phaserjax.render(TREMOLO, x, rate_hz=hz)) for x, hz in zip(drys, rates_hz)]
    result = phaserjax.fit_clips(clips, dataclasses.replace(CFG, effect="tremolo"))
    assert result.model.rate_hz == pytest.approx(5, abs=0.01)
    assert re.match("Clip 1 .* left out: its LFO runs at 8 Hz", result.warnings[0])
    assert re.match("In clip 3: .*clipped", result.warnings[1])


def test_playing_that_is_louder_than_an_envelope_knows_draws_a_warning(recwarn):
    envelope = EnvelopeCurve(0.005, 0.1, 0.0, 1.0, 0.2, np.linspace(0, 1, 8))
    model = dataclasses.replace(TREMOLO, sweep_level=rising(1, 1, 1), envelope=envelope)
    phaserjax.render(model, np.full(4_000, 0.2))
    assert not recwarn
    with pytest.warns(phaserjax.PhaserWarning, match="12 dB louder"):
        phaserjax.render(model, np.full(4_000, 0.8))
