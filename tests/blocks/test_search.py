"""A graph's numbers from no guess, the circuits that `auto` tries so, and any function scored."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import phaserjax
from helpers import FS, PEDAL, ROOT, guitar, model_of, noise
from phaserjax import blocks, signals
from phaserjax.engines import real_arithmetic
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import circuits_recipe
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import circuits, evolution, ranges, repeats, space
from phaserjax.fitting.select.ledger import Decision
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import pedal
from phaserjax.model.graph import block
from phaserjax.model.graph import signals as sources
from support import textbook_graphs, textbook_phaser
from support import textbook_pedals as textbook

RATE = 16_000
X = signals.guitar(3, RATE)
FIRST = Decision("voices", "kept", 0.001, -5.0, None, 1)


def config(**settings):
    return phaserjax.Config(sample_rate=RATE, **settings)


def flanger():
    loop = blocks.Feedback(blocks.Delay(blocks.Lfo(1.0, 2, 6)), blocks.Gain(0))
    return blocks.Parallel(dry=blocks.Gain(1), wet=blocks.Series(loop=loop, level=blocks.Gain(1)))


class Shelf(blocks.Block):
    share: float = blocks.parameter(0.5, low=0.01, high=0.9, log=True)

    def rest(self, sample_rate):
        return 0.0

    def step(self, state, x, sample_rate):
        y = state + self.share * (x - state)
        return y, y


@pytest.mark.parametrize("seed", range(3))
def test_real_arithmetic_gives_the_response_of_a_random_graph(seed):
    case = textbook_graphs.random_graph(seed, 2_000, 8_000, moves=False)
    hz = np.fft.rfftfreq(2_000, 1 / 8_000)[1:-1].astype(np.float32)
    found = real_arithmetic.rewritten(lambda own: case.graph.transfer(own, 8_000) + 0j * own)(hz)
    assert np.allclose(found, np.fft.rfft(case.matrix[:, 0])[1:-1], atol=2e-4)


def test_a_traced_block_of_ones_own_and_a_wired_pedal_have_their_responses():
    hz = np.geomspace(50, 15_000, 20)
    expected = 0.2 / (1 - 0.8 * np.exp(-2j * np.pi * hz / FS))
    assert np.allclose(jax.jit(lambda own: own.transfer(hz, FS))(Shelf(0.2)), expected, atol=1e-4)
    model = phaserjax.load("small-stone-colour")
    still = sources.held_still(block.wired(model, FS), 0.3)
    assert np.allclose(
        still.transfer(hz, FS), pedal.transfer(model, hz, model.control(0.3), FS), atol=5e-3
    )


@pytest.mark.parametrize("count", range(1, 7))
def test_pairs_have_the_response_of_so_many_stages(count):
    hz, pairs = np.geomspace(50, 5_000, 9), repeats.Pairs(blocks.AllPass(700), count + 0.3)
    assert np.allclose(pairs.transfer(hz, FS), blocks.AllPass(700).transfer(hz, FS) ** (2 * count))
    assert len(repeats.expanded(pairs).blocks) == 2 * count


def test_a_source_has_the_range_of_what_it_stands_in_for():
    halved = blocks.Delay(blocks.Lfo(1, 2, 6) * 0.5)
    graph = blocks.Series(line=halved, own=Shelf(), loop=flanger()["wet.loop"])
    limits = Constraints.of(graph, ["line.delay_ms.b"], {"loop.*.high": (5, 9)})
    spans = {own.name: (own.low, own.high) for own in ranges.of(graph, limits)}
    assert spans == {
        "line.delay_ms.a.low": (0.2, 60),
        "line.delay_ms.a.high": (0.2, 60),
        "own.share": (0.01, 0.9),
        "loop.forward.delay_ms.low": (0.1, 30),
        "loop.forward.delay_ms.high": (5, 9),
        "loop.back.gain": (-0.95, 0.95),
    }


def test_only_a_pattern_that_means_nothing_else_holds_a_rate():
    assert Constraints.of(flanger(), ["wet"]).rates == ()
    assert Constraints.of(flanger(), ["*.rate_hz"]).rates == ((1, 1),)
    assert not space.can_search(blocks.Gain(blocks.Lfo(blocks.Curve([1, 2], 1))), FS)


@pytest.mark.slow
def test_a_flanger_is_found_from_middling_numbers_and_resumes(tmp_path, monkeypatch):
    wet = -textbook.Delay(textbook.Lfo(0.7, 0.3, "triangle"), 9.0, 4.0, -0.5).play(X, RATE)
    settings = {"start": flanger(), "ranges": {"*.high": (5, 30)}, "checkpoint_dir": tmp_path}

    def stop(report):
        if report.stage == "search" and report.done == 3:
            raise TimeoutError

    monkeypatch.setattr("phaserjax.fitting.running.job._CHECKPOINT_SECONDS", 0.0)
    with pytest.raises(TimeoutError):
        phaserjax.fit(X, wet, config(seeds=256), progress=stop, **settings)
    lived, ages = evolution.Evolution._lived, []
    monkeypatch.setattr(
        evolution.Evolution, "_lived", lambda *own: ages.append(own[3]) or lived(*own)
    )
    result = phaserjax.fit(X, wet, config(seeds=256), **settings)
    lfo = result.model["wet.loop.forward.delay_ms"]
    assert (lfo.rate_hz, lfo.low, lfo.high) == pytest.approx((0.7, 9, 13), rel=2e-3)
    assert lfo.shape == "triangle" and result.steady_esr < 1e-3 and min(ages) == 3
    assert result.search[:2] == (256, 4) and "teams of seeds agreed" in str(result)
    again = phaserjax.fit(X, wet, config(seeds=256), **settings)
    assert again.steady_esr == result.steady_esr and again.search == result.search


@pytest.mark.slow
def test_an_envelope_and_a_block_of_ones_own_are_found_in_stereo():
    def built(low, high, release, share):
        sweep = blocks.Envelope(low, high, 0.005, release, 0.2, geometric=True)
        return blocks.Stereo(blocks.Section(sweep, 0.1, low=0, high=0), Shelf(share))

    wet = phaserjax.render(built(900, 3_500, 0.3, 0.05), X, RATE)
    result = phaserjax.fit(X, wet, config(seeds=64), start=built(200, 600, 0.05, 0.5))
    assert result.search and max(result.esr, result.right_esr) < 1e-4


@pytest.mark.slow
def test_a_good_start_pays_for_no_search_and_keeps_a_held_rate():
    start, x = blocks.Gain(blocks.Lfo(4.0, 0.2, 1)), noise(RATE)
    y = phaserjax.render(blocks.Gain(blocks.Lfo(4.001, 0.3, 0.9, phase=0.4)), x, RATE)
    result = phaserjax.fit(x, y, config(), start=start, hold="*.rate_hz")
    assert result.search is None and result.model["gain.rate_hz"] == 4 and result.esr < 1e-4


@pytest.mark.slow
def test_a_curve_is_not_moved_by_a_take_whose_playing_comes_late():
    x, fade = noise(160_000) * np.repeat([0.1, 1], 80_000), blocks.Gain(blocks.Curve([1, 0.2], 20))
    cfg = phaserjax.Config(sample_rate=8_000)
    assert phaserjax.fit(x, phaserjax.render(fade, x, 8_000), cfg, start=fade).esr < 1e-4


@pytest.mark.slow
def test_a_poor_fit_says_what_the_graph_lacks():
    start = blocks.Gain(blocks.Lfo(3.0, 0.2, 1))
    y = phaserjax.render(start.then(blocks.OnePole(400)), X, RATE)
    result = phaserjax.fit(X, y, config(seeds=64), start=start)
    assert result.cause == "structure" and not result.is_identified
    assert float(re.search(r"About ([\d.e-]+)% with a fixed tone", result.warnings[0])[1]) < 1
    assert phaserjax.fit(X, y, config(seeds=2), start=start).cause == "unsure"


@pytest.mark.slow
def test_a_preset_is_a_start_for_another_setting():
    hidden = phaserjax.load("small-stone-colour").with_knobs(
        centre_hz=3_000, depth=0.4, feedback=-0.7
    )
    y = phaserjax.render(hidden, guitar(2), rate_hz=1.1, phase=0.6)
    cfg = phaserjax.Config(sample_rate=FS, seeds=64)
    result = phaserjax.fit(guitar(2), y, cfg, start=phaserjax.load("small-stone-colour"))
    assert result.search and result.esr < 1e-3 and result.model.effect == "phaser"


@pytest.mark.slow
def test_auto_finds_the_circuit_that_the_contributors_page_adds(
    small_budget, monkeypatch, tmp_path
):
    page, names = (ROOT / "docs/contributing.md").read_text("utf-8"), {}
    exec(re.search(r"## A circuit.*?```python\n(.*?)```", page, re.S)[1], vars(circuits), names)
    monkeypatch.setattr(
        circuits, "CIRCUITS", [names["circuit"]._replace(unit="Hz"), names["circuit"]]
    )
    line = textbook.Delay(textbook.Lfo(0.8, 0.2), 2.0, 4.0, 0.0, 1.0).play(X, RATE)
    stages = textbook_phaser.Pedal(1.9, 0.6, feedback=0.0, mix=1.0)
    result = phaserjax.fit(X, X + line + textbook_phaser.play(stages, X, RATE), config())
    assert result.is_identified and result.model.name == names["circuit"].name
    rates_hz = result.model.knob("rate_hz"), result.model.knob("second_rate_hz")
    assert rates_hz == pytest.approx((0.8, 1.9), rel=1e-3) and result.steady_esr < 0.003
    phaserjax.save(result.model, tmp_path)
    assert phaserjax.load(tmp_path).knobs == result.model.knobs


@pytest.mark.slow
def test_voices_that_imitate_two_phasers_closely_give_way_to_them(monkeypatch):
    monkeypatch.setattr(circuits, "CIRCUITS", circuits.CIRCUITS[1:2])
    first, second = (
        textbook_phaser.Pedal(rate_hz, 0.0, centre_hz=centre_hz, octaves=2, feedback=0.0, mix=1.0)
        for rate_hz, centre_hz in ((0.7, 420), (1.9, 1_800))
    )
    wet = X + 0.6 * textbook_phaser.play(first, X, RATE) + textbook_phaser.play(second, X, RATE) / 2
    live = np.ones(len(X), bool)
    take = Take(np.float32(X), np.float32(wet), live, live, RATE, Clock(-15.0))
    monkeypatch.setattr(verdict, "POOR_ESR", np.inf)  # So any voices count as close.
    rotary = phaserjax.Voices.typical("rotary", RATE)
    seesaw = rotary.voices[0]._replace(
        delay_ms=(np.zeros(1),) * 2, level=(pedal.sine(-1, 1), np.zeros(1))
    )
    imitation = dataclasses.replace(rotary, voices=(*rotary.voices, seesaw))
    kept, replaced = (
        circuits_recipe.improve(
            Fitted(own, take, (), decisions=(FIRST,)), Clock(), len(X), config(), Job()
        )
        for own in (rotary, imitation)
    )
    assert kept.model is rotary and replaced.model.name == "two phasers under two LFOs"
    assert replaced.decisions[-1].esr < 1e-5


@pytest.mark.parametrize(
    ("teams", "agreed", "is_sure"), [(8, 6, True), (8, 5, False), (32, 7, False), (32, 11, True)]
)
def test_a_search_is_sure_only_if_many_teams_agree_and_a_fair_share(teams, agreed, is_sure):
    assert evolution.Search(128 * teams, teams, agreed).is_sure == is_sure


def test_a_function_of_audio_and_a_sweep_is_locked_and_scored():
    x, true = noise(RATE), textbook.Lfo(3.3, 0.4).at(RATE, RATE)
    score = phaserjax.evaluate(
        lambda x, sweep: x * sweep**2, x, x * true**2, RATE, sweep=blocks.Lfo(1.0)
    )
    assert score.esr < 1e-6 and np.allclose(score.control, true, atol=2e-3)
    assert score.model.rate_hz == pytest.approx(3.3, rel=1e-3)
    with pytest.raises(phaserjax.PhaserError, match="sweep="):
        phaserjax.evaluate(lambda x, sweep: x, x, x, RATE)
    with pytest.raises(phaserjax.PhaserError, match="of shape"):
        phaserjax.evaluate(lambda x, sweep: x[1:], x, x * true, RATE, sweep=blocks.Lfo(1.0))


@pytest.mark.slow
def test_a_network_is_scored_on_the_sweep_of_its_layer(pair):
    class Network(nnx.Module):
        def __init__(self):
            self.pedal = phaserjax.nn.Layer(model_of().with_knobs(rate_hz=0.4, phase=0.0))

        @nnx.jit
        def __call__(self, x, sweep):
            return jnp.tanh(0.01 * self.pedal(x, control=sweep)) / 0.01

    score = phaserjax.evaluate(Network(), *(side[:FS] for side in pair))
    assert score.rate_hz == pytest.approx(PEDAL.rate_hz, rel=1e-3) and score.esr < 1e-5
