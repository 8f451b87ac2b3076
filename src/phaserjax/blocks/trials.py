"""The operations that `check` tries. Each gives what is wrong, or None."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from phaserjax import nn
from phaserjax.config import Config
from phaserjax.engines.host.stream import stream, stream_init
from phaserjax.engines.render import render
from phaserjax.exports import forms
from phaserjax.files import model_file, own_blocks
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import pipeline
from phaserjax.fitting.recipes.evaluate import evaluate
from phaserjax.fitting.running.train import Seed
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr
from phaserjax.model.graph import panel
from phaserjax.model.graph.block import Block
from phaserjax.report import page

_SAMPLES, _TAKE_SECONDS = 3_000, 0.5
_SAME_ESR, _LOCKED_ESR = 1e-6, 1e-3
_NUDGE, _SAME_SLOPE = 1e-3, 0.05


def try_render(model: Block) -> str | None:
    """A block that keeps anything outside its state gives another sound the second time."""
    x = _noise(_SAMPLES, 2)
    return _first(
        _differs("Played again", _played(model, x, fs), _played(model, x, fs))
        for fs in _rates(model)
    )


def try_knobs(model: Block) -> str | None:
    """All at once, a little way from where they stand."""
    x, numbers = _noise(_SAMPLES, 2), _turned(model)
    curves = {name: np.full(len(x), value) for name, value in numbers.items()}
    expected = _played(model.with_knobs(**numbers), x)
    return _differs("With its knobs as curves", expected, _played(model, x, None, **curves))


def try_stream(model: Block) -> str | None:
    x = _noise(_SAMPLES, 2)

    def streamed(fs: int) -> np.ndarray:
        state, outputs = stream_init(model, fs, channels=2), []
        for block in np.split(x, [1, 130, 700]):
            state, y = stream(model, state, block)
            outputs.append(y)
        stream(model.with_knobs(**_turned(model)), state, x[:64])
        return np.concatenate(outputs)

    return _first(
        _differs("In a stream", _played(model, x, fs), streamed(fs)) for fs in _rates(model)
    )


def try_jit(model: Block) -> str | None:
    """Tries the model under `jit`, with `vmap` and `grad`, at the rate that the layers do not use.
    The gradient in the input is compared with a difference of two renders."""
    fs, xs, along = _rates(model)[1], _noise(2, _SAMPLES), _noise(_SAMPLES + 1)[1:]
    expected = np.array([_played(model, x, fs) for x in xs])

    def total(model: Block, xs: jax.Array) -> tuple[jax.Array, jax.Array]:
        ys = jax.vmap(lambda x: _played(model, x, fs))(xs)
        return jnp.sum(ys[0] * expected[0]), ys

    (by_model, by_x), ys = jax.jit(jax.grad(total, (0, 1), has_aux=True))(model, xs)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((by_model, by_x))):
        return "Its gradient is not finite. Keep roots, logs and divisions away from 0."
    ahead, behind = (_played(model, xs[0] + step * along, fs) for step in (_NUDGE, -_NUDGE))
    change = (ahead - behind).astype(float) / (2 * _NUDGE)
    scale = np.sqrt(np.sum(change**2) * np.mean(expected[0] ** 2))
    if abs(by_x[0] @ along - np.sum(change * expected[0])) > _SAME_SLOPE * scale:
        return "Its gradient is not the slope of its sound. Look for rounding or a stop_gradient."
    return _differs("Under jit", expected, ys)


def try_flax(model: Block) -> str | None:
    x, layer = _noise(_SAMPLES), nn.Layer(model)
    y = nnx.jit(lambda layer, x: layer(x))(layer, x[None])[0]
    back = _differs("Back from a layer", _played(model, x), _played(layer.to_model(), x))
    return _differs("As a layer", _played(model, x), y) or back


def try_torch(model: Block) -> str | None:
    from phaserjax import torch as ours

    x = _noise(_SAMPLES)
    with ours.torch.no_grad():
        y = ours.Module(model)(ours.torch.tensor(x)).numpy()
    return _differs("As a module", _played(model, x), y)


def try_save(model: Block) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        model_file.save(model, folder)
        loaded = model_file.load(folder, blocks=own_blocks.classes_in(model))
    if loaded.knobs != model.knobs:
        return f"Loaded again, it has the knobs {loaded.knobs}."
    return _differs(
        "Loaded again", _played(model, _noise(_SAMPLES)), _played(loaded, _noise(_SAMPLES))
    )


def try_evaluate(model: Block) -> str | None:
    x = _noise(round(_TAKE_SECONDS * model.usual_sample_rate()))
    error = evaluate(model, x, _played(model, x), engine="samples").esr
    return f"It leaves an ESR of {error:.2g} of its own output." if error > _LOCKED_ESR else None


def try_report(model: Block) -> None:
    fs = model.usual_sample_rate()
    x = _noise(round(_TAKE_SECONDS * fs))
    y, is_live = _played(model, x[:, None])[:, 0], np.ones(len(x), bool)
    seeds = (Seed("the start", np.ones(1), 1.0, "best"),)
    fitted = Fitted(model, Take(x, y, is_live, is_live, fs, Clock()), seeds)
    page.html(pipeline.score(fitted, len(x), Config(sample_rate=fs)), "dry", "wet")


def try_c(model: Block) -> None:
    _export(model, "pedal.c")


def try_page(model: Block) -> None:
    _export(model, "pedal.html")


def try_faust(model: Block) -> None:
    _export(model, "pedal.dsp")


def _export(model: Block, name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        forms.export(model, Path(folder, name))


def _turned(model: Block) -> dict[str, float]:
    """Each knob that can follow a curve, a twentieth of the way to the middle of its range."""
    entries = panel.entries_of(model).items()
    names = [name for name, entry in entries if entry.own != "stereo_phase"]
    values = {name: float(model.knob(name)) for name in names}
    return {
        name: x + (float(np.mean(model.knob_range(name))) - x) / 20 for name, x in values.items()
    }


def _rates(model: Block) -> tuple[int, int]:
    own = model.usual_sample_rate()
    return own, 96_000 if own == 48_000 else 48_000


def _played(model: Block, x: Any, sample_rate: int | None = None, **knobs: Any) -> Any:
    return render(model, x, sample_rate, engine="samples", **knobs)


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)


def _differs(how: str, expected: np.ndarray, y: Any) -> str | None:
    error = float(esr(expected.ravel(), np.ravel(y))) if expected.any() else float(np.abs(y).max())
    return None if error < _SAME_ESR else f"{how}, it differs from render by an ESR of {error:.2g}."


def _first(faults: Any) -> str | None:
    return next(filter(None, faults), None)
