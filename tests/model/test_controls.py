"""Knobs, pots and the tempo, and the ways in which people mark a pot."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phaserjax
from helpers import FS, ROOT, SAMPLES, noise, streamed, turned, turns_of
from phaserjax.fitting.capture import dials
from phaserjax.model.controls import markings

X, PRESETS = noise(2_048), ROOT / "src/phaserjax/presets"


@pytest.mark.parametrize("name", [f.stem for f in sorted(PRESETS.glob("*.json"))])
@settings(max_examples=6)
@given(st.integers(0, 1_000))
def test_the_order_of_knobs_pots_and_tempo_does_not_matter(name, seed):
    model, rng = phaserjax.load(name), np.random.default_rng(seed)
    turns = list(turns_of(model, rng))
    first, second = (turned(model, [turns[i] for i in rng.permutation(len(turns))]) for _ in "ab")
    expected = phaserjax.render(first, X)
    assert phaserjax.esr(expected, phaserjax.render(second, X)) < 1e-8
    assert phaserjax.esr(expected, streamed(np.split(X, 8), [second])) < 1e-8


@pytest.mark.parametrize("before_hz", [0.1, 1.0])
def test_the_tempo_is_the_rate_wherever_the_knob_stood(before_hz):
    model = phaserjax.load("small-stone-full").with_knobs(rate_hz=before_hz)
    assert model.with_tempo(120, "1/4").rate_hz == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "number", "unit"),
    [
        ("9 o'clock", 9, "o'clock"),
        ("3 O’Clock", 15, "o'clock"),
        ("10:30", 10.5, "o'clock"),
        ("noon", 12, "o'clock"),
        ("50 %", 50, "%"),
        ("−6 dB", -6, "dB"),
        ("90°", 90, "°"),
        ("1,5 kHz", 1_500, "Hz"),
        ("10k", 10_000, ""),
        ("4k7", 4_700, ""),
        ("1M", 1e6, ""),
        ("5/10", 5, "/10"),
    ],
)
def test_markings(text, number, unit):
    assert markings.read(text) == (number, unit)
    assert markings.read(markings.spelled(number, unit)) == (number, unit)


@pytest.mark.parametrize("text", ["bright", "", "1e999", "25:00", "5/0", "1,000", "nan"])
def test_what_is_no_marking(text):
    assert markings.read(text) is None


def test_numbers_given_as_text_are_a_pot_and_no_switch():
    dial, values = dials.of_column("amount", {"a": "1", "b": "3", "c": "2"})
    assert (dial.low, dial.high, dial.positions, list(values)) == (1, 3, (), [1, 3, 2])


@pytest.mark.parametrize("odd", ["50%", "n/a", "loud"])
def test_a_column_that_mixes_units_or_has_a_gap_is_refused_by_name(odd):
    with pytest.raises(phaserjax.PhaserError, match="third"):
        dials.of_column("amount", {"first": "-6 dB", "second": "0 dB", "third": odd})


@pytest.mark.parametrize("setting", ["5 o'clock", "3 dB", "loud", 1e308])
def test_a_bad_setting_is_told_the_range_as_it_was_marked(setting):
    with pytest.raises(phaserjax.PhaserError, match=r"9:00.*3:00"):
        phaserjax.load(SAMPLES / "model-v4/clock.json").with_pots(amount=setting)


def test_a_foots_travel_given_in_place_of_hertz_draws_a_warning():
    wah = phaserjax.Wah(sample_rate=FS, rate_hz=0.0, sweep_hz=np.array([400.0]))
    with pytest.warns(phaserjax.PhaserWarning, match="Hz"):
        phaserjax.stream(wah, phaserjax.stream_init(wah), X, control=0.5)
