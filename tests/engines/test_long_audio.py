"""Working memory that does not grow with the length, and chains that change as they play."""

import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest

import phaserjax
from helpers import FS, SAMPLES, click, noise, streamed, tone, wider_kinds

CHAIN = wider_kinds()["chain"]


def with_taps(model, taps):
    cabinet = model.chain.cabinet._replace(taps=taps)
    return dataclasses.replace(model, chain=model.chain._replace(cabinet=cabinet))


def peak_bytes(play):
    tracemalloc.start()
    try:
        play()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["cabinet", "voices"])
@pytest.mark.slow
def test_a_longer_render_needs_only_its_longer_output(kind):
    def cost(seconds):
        x = noise(seconds * FS)
        if kind == "cabinet":
            return peak_bytes(lambda: phaserjax.render(CHAIN, x))
        model = phaserjax.load(SAMPLES / "model-v3/voices.json")
        depth = np.linspace(0.5, 1, len(x), dtype=np.float32)
        return peak_bytes(lambda: phaserjax.render(model, x, depth=depth))

    few_copies = 4 * 4 * FS  # Of a second of float32.
    assert cost(75) - cost(50) < 25 * few_copies


@pytest.mark.slow
def test_a_curve_played_in_pieces_is_the_curve_played_whole():
    model = phaserjax.load(SAMPLES / "model-v3/voices.json")
    x = noise(2 * FS)
    knobs = {"rate_hz": np.linspace(0.5, 3, len(x)), "mix": np.linspace(0.2, 1, len(x))}
    whole = jax.jit(lambda x: phaserjax.render(model, x, **knobs))(x)
    assert phaserjax.esr(whole, phaserjax.render(model, x, **knobs)) < 1e-4


def test_a_long_cabinet_from_a_low_rate_plays_at_the_highest():
    taps = noise(4_096) * 0.999 ** np.arange(4_096)
    model = with_taps(dataclasses.replace(CHAIN, sample_rate=8_000), taps)
    assert peak_bytes(lambda: phaserjax.render(model, noise(4_000), 384_000)) < 200e6


def test_a_stream_takes_up_a_new_cabinet():
    x, dull = noise(128 * 60), with_taps(CHAIN, np.full(36, 1 / 36))
    y = streamed(np.split(x, 60), [CHAIN] * 10 + [dull])
    assert phaserjax.esr(phaserjax.render(dull, x)[-1_000:], y[-1_000:]) < 1e-6


def test_a_part_glides_off_while_another_knob_keeps_moving():
    chain = CHAIN.chain._replace(drive_before=None, drive_after=None, cabinet=None)
    model = dataclasses.replace(CHAIN, chain=chain)
    models = [model.with_knobs(mix=0.5 + 1e-5 * i, tremolo=float(i < 30)) for i in range(80)]
    assert click(streamed(np.split(tone(330, 128 * 80), 80), models), 128 * 30) < 3
