"""An LFO that pulls another, and the drift that is left to chance."""

import dataclasses
import json

import numpy as np
import pytest

import phaserjax
from helpers import FS, ROOT, pulled_tremolo, rising
from phaserjax import signals
from phaserjax.model.modulation import Drift
from support.textbook_pedals import Delay, Lfo

SECONDS = np.arange(FS) / FS
ONES = np.ones(FS, np.float32)


def test_a_pull_moves_the_phase_as_its_equation_says():
    slow, fast = 2 * np.pi * (0.1 + 0.9 * SECONDS), 0.3 + 5 * SECONDS
    ahead, skew, dwell = 0.2 * np.cos(slow), 0.05 * np.sin(slow), 0.04 * np.cos(2 * slow)
    fast += ahead + skew * np.cos(2 * np.pi * fast) + dwell * np.sin(2 * np.pi * fast)
    level = 0.6 - 0.3 * np.cos(2 * np.pi * fast) - 0.1 * np.cos(slow)
    model = pulled_tremolo(drift=0.0)
    for own in model, model.graph():
        assert phaserjax.esr(level, phaserjax.render(own, ONES)) < 1e-6


def test_drift_is_off_at_first_is_as_large_as_was_recorded_and_follows_its_seed():
    steady = phaserjax.Tremolo(sample_rate=8_000, rate_hz=50.0, sweep_level=rising(0, 1), mix=1.0)
    model, ones = dataclasses.replace(steady, drift=Drift(0.03, 0.7)), np.ones(8_000 * 30, "f")

    def strays(**knobs):
        """The phase in each cycle, against a steady LFO's."""
        turning = np.exp(-2j * np.pi * np.arange(160) / 160)
        cycles = phaserjax.render(model.with_knobs(**knobs), ones).reshape(-1, 160)
        return np.angle(-cycles @ turning) / (2 * np.pi)

    assert np.abs(strays()).max() < 1e-4
    first, other = strays(drift=1), strays(drift=1, drift_seed=1)
    speed_hz = np.diff(first).std() * 50 / first.std() / (2 * np.pi)
    assert (first.std(), other.std(), speed_hz) == pytest.approx((0.03, 0.03, 0.7), rel=0.05)
    assert np.allclose(strays(drift=2), 2 * first, atol=1e-3) and np.std(first - other) > 0.02


def test_the_sample_file_holds_a_pull_and_a_drift(tmp_path):
    sample = ROOT / "tests/samples/model-v6/pulled.json"
    played = (phaserjax.render(own, ONES) for own in (pulled_tremolo(), phaserjax.load(sample)))
    assert phaserjax.esr(*played) < 1e-10
    document = json.loads(sample.read_text("utf-8")) | {"second_lfo": None}
    (tmp_path / "model.json").write_text(json.dumps(document), "utf-8")
    with pytest.raises(phaserjax.PhaserError, match="a pull needs two LFOs"):
        phaserjax.load(tmp_path)


@pytest.mark.slow
def test_a_pull_is_found_and_carries_over_to_other_audio(no_boards):
    rate = 16_000

    def take(seconds, first_second, seed):
        time = first_second + np.arange(seconds * rate) / rate
        slow = 2 * np.pi * 0.31 * time
        fast = 2 * np.pi * (3 * time + 0.04 * np.sin(slow))
        dry, line = signals.guitar(seconds, rate, seed=seed), Delay(Lfo(), 8.0, 0.0)
        return dry, line.play(dry, rate, 0.4 * np.cos(fast) + 0.6 * np.cos(slow))

    result = phaserjax.fit(*take(7, 0, 0), phaserjax.Config(sample_rate=rate, effect="chorus"))
    assert result.model.pull or result.model.second_pull
    assert phaserjax.evaluate(result.model, *take(4, 41.3, 1), rate).esr < 0.002
