"""Finding what else is in series with a pedal. The scoreboard has whole fits of every kind."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import phaserjax
from helpers import FS, PEDAL, fit, guitar, model_of, noise
from phaserjax.fitting.boards import assembly, long_response, rig_moves, tone
from phaserjax.fitting.boards.rig import Rig
from phaserjax.fitting.capture import any_kind
from phaserjax.fitting.capture.quantities import Single
from phaserjax.fitting.capture.tapers import Recorded
from phaserjax.fitting.propose import starts
from phaserjax.fitting.recipes import board_recipe
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import waves
from phaserjax.model.controls.pots import Dial
from phaserjax.model.filters import Filter
from phaserjax.model.parameters import filter_row
from support import textbook_boards, textbook_chains, textbook_voices
from support.textbook_pedals import Delay, Lfo
from support.textbook_phaser import play

DRY = guitar(2.5)
PHASED = play(PEDAL, DRY, FS)


def take_of(wet, dry=DRY):
    live = np.ones(len(dry), bool)
    return Take(dry, np.float32(wet), live, live, FS, Clock())


def first_guess(wet, effect):
    cfg = phaserjax.Config(sample_rate=FS, effect=effect)
    return starts.best_start(Refiner(take_of(wet), (0, len(DRY)), cfg, ledger=Ledger(0)))


@pytest.fixture(scope="module")
def phaser():
    return first_guess(PHASED, "phaser")


def rig_on(wet, found, *others):
    return Rig((found.estimate, *others), found.refiner.replace(take=take_of(wet), ledger=Ledger()))


def test_a_long_response_predicts_audio_that_it_did_not_see():
    x = signal.lfilter([1], [1, -0.9], noise(40_000))
    true = np.r_[1, 0.3 * noise(3_000, 1) * np.exp(-np.arange(3_000) / 400), np.zeros(4_999)]
    y = signal.fftconvolve(x, true)[: len(x)] + 0.01 * noise(len(x), 2)
    taps, is_seen = np.eye(1, len(true))[0], np.arange(len(x)) < 30_000
    for _ in range(3):
        taps = long_response.improve(x, y, is_seen, taps, 30)
    assert phaserjax.esr(y[~is_seen], long_response.convolve(x, taps)[~is_seen]) < 5e-5
    assert 1_000 < len(long_response.shortened(taps, x, 1e-6 * len(x))) < 3_500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("later", "name"),
    [
        (textbook_boards.Echo(0.13, 0.4, 0.5, 3_000, True), "echo"),
        (textbook_boards.Room(0.2, -10, 0.01, 0), "room"),
    ],
)
def test_the_late_response_proposes_the_right_part(phaser, later, name):
    wet = later(PHASED, FS)
    moves = list(rig_moves._late_response(rig_on(wet, phaser)))
    rig = min(moves, key=lambda move: move.bound).attempt(0.1)
    model = assembly.model_of(rig, "auto")
    assert list(model.parts()) == ["phaser", name]
    assert phaserjax.esr(wet, phaserjax.render(model, DRY)) < 2e-4
    if name == "echo":
        assert model.knob("echo_time_ms") == pytest.approx(130, abs=0.05)


@pytest.mark.slow
def test_a_cabinet_or_noise_gives_no_bound_of_a_room(phaser):
    for wet in (
        textbook_chains.Cabinet(0)(PHASED, FS),
        PHASED + 0.2 * PHASED.std() * 10 * noise(len(DRY)),
    ):
        rig = rig_on(wet, phaser)
        room = list(rig_moves._late_response(rig))[-1]
        assert room.bound > rig.esr / 2.5


@pytest.mark.slow
def test_two_pedals_are_found_with_their_order(monkeypatch):
    monkeypatch.setattr("phaserjax.fitting.recipes.auto_recipe.BUDGET", 0)
    monkeypatch.setattr("phaserjax.fitting.recipes.board_recipe.BUDGET", 3_500)
    chorused = Delay(Lfo(1.7), 15.0, 2.0, mix=0.35).play(DRY, FS)
    result = fit(DRY, play(PEDAL, chorused, FS))
    assert list(result.model.parts()) == ["chorus", "phaser"] and result.steady_esr < 1e-4
    assert result.summary()["board"] == ["chorus", "phaser"] and "phaser rate" in repr(result)
    alone = phaserjax.render(result.model.parts()["phaser"], DRY)
    assert phaserjax.metrics.si_sdr(PHASED, alone) > 25


@pytest.mark.slow
def test_a_boards_pedal_that_was_found_at_half_its_rate_gets_the_true_one(phaser):
    (lfo,) = phaser.estimate.sources
    wave, phase = waves.nearest(lfo.wave.at(np.arange(256) / 128), np.ones(256))
    halved = {"rate_hz": lfo.rate_hz / 2, "phase": lfo.phase / 2 + phase, "wander": lfo.wander / 2}
    folded = phaser.estimate.replace(
        sources=(dataclasses.replace(lfo, **wave._asdict(), **halved),)
    )
    rig = board_recipe._pruned(rig_on(PHASED, phaser).with_members(folded))
    assert rig.pedals[0].sources[0].rate_hz == pytest.approx(PEDAL.rate_hz, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_undone", [True, False])
def test_a_boost_in_one_pedal_that_the_next_undoes_is_dropped_from_both(phaser, is_undone):
    """A boost that stays in the sound must stay in the board."""

    def with_filters(pedal, **own):
        rows = {"pre": Filter(), "post": Filter()} | own
        return pedal.replace(
            network=pedal.network._replace(**{k: filter_row(f) for k, f in rows.items()})
        )

    first = with_filters(phaser.estimate, post=Filter(800.0, 0.5, 1.0, 2.0, 1.0))
    cut = Filter(800.0, 1.0, 1.0, 0.5, 1.0) if is_undone else Filter()
    faster = dataclasses.replace(first.sources[0], rate_hz=1.7 * first.sources[0].rate_hz)
    second = with_filters(first, pre=cut).replace(sources=(faster,))
    wet = rig_on(DRY, phaser).with_members(first, second).signals[-1]
    rig = tone.simplified(rig_on(wet, phaser).with_members(first, second))
    alone = phaserjax.render(assembly.model_of(rig, "auto").parts()["phaser"], DRY)
    assert rig.esr < 1e-5
    assert not is_undone or phaserjax.metrics.si_sdr(PHASED, alone) > 40


@pytest.mark.slow
def test_a_room_that_is_not_fitted_leaves_the_pedal_identified(small_budget):
    result = fit(DRY, textbook_boards.Room(0.4, -10, 0.0, 1)(PHASED, FS), effect="phaser")
    assert (result.cause, result.is_identified) == ("reverb", True)
    assert result.model.rate_hz == pytest.approx(PEDAL.rate_hz, rel=0.01)


@pytest.mark.slow
def test_a_depth_pot_of_voices_is_learned_on_their_own_fields(tmp_path):
    def ensemble(depth):
        lines = [
            textbook_voices.Line(Lfo(2.0, i / 2), ms, 1 + depth) for i, ms in enumerate((9, 17))
        ]
        return textbook_voices.Ensemble(Lfo(), tuple(lines)).play(guitar(1), FS)

    def own_fit(depth):
        sweeps = [ms + (1 + depth) * Lfo(1 / 256, i / 2).at(256, 1) for i, ms in enumerate((9, 17))]
        typical = phaserjax.Voices.typical("ensemble", FS)
        voices = [
            v._replace(delay_ms=(s,), weights=np.full(1, 0.7))
            for v, s in zip(typical.voices, sweeps)
        ]
        model = dataclasses.replace(typical, voices=tuple(voices), rate_hz=2.0, gain=1.4)
        model = dataclasses.replace(model, longest_ms=18.1 + depth)  # As a fit sizes its lines.
        return Single(take_of(ensemble(depth), guitar(1)), model, None, 1e-5)

    depths = np.array([[0.0], [0.5], [1.0]])
    locks = any_kind.fit_each([own_fit(d) for d in depths[:, 0]], 1, depths, Job())
    joined = any_kind.join(locks, 1, Recorded([Dial("depth", 0.0, 1.0)], depths), Job())
    phaserjax.save(joined.model, tmp_path)
    unheard = guitar(1), ensemble(0.8)
    assert phaserjax.evaluate(phaserjax.load(tmp_path), *unheard, pots={"depth": 0.8}).esr < 1e-4
    assert joined.left_out_esrs.max() < 0.01


def test_a_take_is_foreseen_from_the_others():
    models = [model_of().with_knobs(mix=mix, centre_hz=hz) for mix, hz in ((0.2, 400), (0.4, 800))]
    third = any_kind._foreseen(models, np.array([[0.0], [1.0], [2.0]]))
    assert (third.mix, third.centre_hz) == pytest.approx((0.6, 1_600))
