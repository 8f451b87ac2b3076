"""Whether the accelerator gives what the CPU does. A difference is an ESR against the CPU's."""

import concurrent.futures
import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

import phaserjax
from accelerator_rows.setting import Measure, Setting, chirps, far_start, paper_config, paper_data
from phaserjax import blocks, registry, signals
from phaserjax.fitting.recipes import paper_recipe
from support import runner
from support.recordings import RATE_HZ

# A sound differs by float32's rounding, and a gradient by that of its long sums. Adam amplifies
# both from step to step.
_LIMITS = {"sound": 1e-6, "loss": 1e-6, "gradient": 1e-3, "losses": 1e-3, "trained_sound": 1e-3}
_AUTO_ESR = 1e-4


def of_fits(setting: Setting) -> dict[str, Measure]:
    return {
        "right: the paper's loss and gradient": functools.partial(_paper_step, setting),
        "right: a short paper fit, with seeds under vmap": functools.partial(_paper_fit, setting),
        "right: fit(start=, loss=)": functools.partial(_fit_from_a_start, setting),
        "right: the search for a graph's numbers": functools.partial(_search, setting),
        "right: the PyTorch module": functools.partial(_torch_module, setting),
        "right: a plain auto fit": functools.partial(_auto_fit, setting),
    }


def of_layers(setting: Setting) -> dict[str, Measure]:
    models: dict[str, Any] = {}
    for core, entry in registry.CORES.items():
        models[core] = registry.model_class(core).typical(entry.effects[0], RATE_HZ)
    models["a board"] = models["gain"].then(blocks.Echo(30.0))
    sweep = blocks.Lfo(1.5, 300, 2_000, geometric=True)
    loop = blocks.Feedback(
        blocks.Series(blocks.AllPass(sweep), blocks.AllPass(sweep)), blocks.Gain(0.4)
    )
    models["a graph"] = blocks.Parallel(blocks.Gain(1), loop, blocks.Delay(sweep / 400))
    return {
        f"right: a layer of {name}": functools.partial(_layer, setting, model)
        for name, model in models.items()
    }


def _on_both(setting: Setting, compute: Callable[[Any], dict[str, Any]]) -> runner.Row:
    """`compute` is given the device, and its results are named as in `_LIMITS`."""

    def on(device: Any) -> dict[str, np.ndarray]:
        with jax.default_device(device):
            found = compute(device)
        return {
            k: np.concatenate([np.ravel(x) for x in jax.tree.leaves(v)]) for k, v in found.items()
        }

    cpu = jax.devices("cpu")[0]
    # The two compile side by side. On the CPU alone, the second finds the first's programs.
    with concurrent.futures.ThreadPoolExecutor(len({cpu, setting.device})) as pool:
        theirs, ours = pool.map(on, (cpu, setting.device))
    differences = {
        name: float(np.sum(abs(ours[name] - x) ** 2) / np.sum(abs(x) ** 2))
        for name, x in theirs.items()
    }
    is_right = all(difference < _LIMITS[name] for name, difference in differences.items())
    return {"outcome": "ok" if is_right else "wrong"} | differences


def _paper_step(setting: Setting) -> runner.Row:
    cfg = paper_config(seeds=3)
    data = jax.device_get(paper_data(cfg, *chirps(setting.size(2.67, 0.5))))
    loss, seeds = paper_recipe.objective_of(cfg).loss, paper_recipe.initial_seeds(cfg)
    step = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))
    return _on_both(setting, lambda _: dict(zip(("loss", "gradient"), step(seeds, data))))


def _paper_fit(setting: Setting) -> runner.Row:
    sides = chirps(setting.size(2.67, 0.5))
    cfg = paper_config(seeds=setting.size(8, 3), steps=setting.size(100, 25))

    def fit(_: Any) -> dict[str, Any]:
        return {"losses": [seed.history for seed in phaserjax.fit(*sides, cfg).seeds]}

    return _on_both(setting, fit)


def _fit_from_a_start(setting: Setting) -> runner.Row:
    dry = signals.guitar(setting.size(2.0, 0.5))
    wet = phaserjax.render(blocks.OnePole(blocks.Lfo(4.0, 300, 2_000)), dry)
    start = blocks.OnePole(blocks.Lfo(3.0, 400, 1_500))
    cfg = phaserjax.Config(sample_rate=RATE_HZ, seeds=2, steps=setting.size(50, 10))

    def fit(_: Any) -> dict[str, Any]:
        found = phaserjax.fit(dry, wet, cfg, start=start, loss=phaserjax.metrics.pre_emphasised_esr)
        losses = [seed.history for seed in found.seeds]
        return {"losses": losses, "trained_sound": found.audio.estimate}

    return _on_both(setting, fit)


def _search(setting: Setting) -> runner.Row:
    """Rounding sends seeds along other paths, so it is held to the truth."""
    start, dry, wet = far_start(setting.size(6.0, 1.5))
    cfg = phaserjax.Config(sample_rate=RATE_HZ, seeds=setting.size(1_024, 64))
    result = phaserjax.fit(dry, wet, cfg, start=start)
    is_right = bool(result.search) and result.steady_esr < _AUTO_ESR
    return {"outcome": "ok" if is_right else "wrong", "sound": result.steady_esr}


def _layer(setting: Setting, model: Any) -> runner.Row:
    x = signals.guitar(setting.size(4.0, 0.1)).reshape(2, -1)
    graph, params, rest = jax.device_get(nnx.split(phaserjax.nn.Layer(model), nnx.Param, ...))

    def loss(params: Any, rest: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = nnx.merge(graph, params, rest)(x)
        return phaserjax.esr(x, y), y

    step = jax.jit(jax.grad(loss, has_aux=True))
    return _on_both(setting, lambda _: dict(zip(("gradient", "sound"), step(params, rest, x))))


def _torch_module(setting: Setting) -> runner.Row:
    import torch

    if setting.device.platform == "gpu" and not torch.cuda.is_available():
        return {"outcome": "skipped", "note": "This PyTorch has no CUDA."}
    audio = signals.guitar(setting.size(2.0, 0.1)).reshape(2, 1, -1)
    module = phaserjax.torch.Module(setting.size("small-stone", blocks.OnePole()))
    knobs = setting.size({"mix": torch.tensor([[0.3], [0.6]])}, {})

    def play(device: Any) -> dict[str, Any]:
        there = "cpu" if device.platform == "cpu" else "cuda"
        x = torch.tensor(audio, device=there, requires_grad=True)
        own = copy.deepcopy(module).to(there)
        y = own(x, **knobs)
        if y.device != x.device:
            raise RuntimeError(f"The audio is on {x.device}, and the output on {y.device}.")
        gradients = torch.autograd.grad(y.square().sum(), [x, *own.parameters()])
        return {"sound": y.numpy(force=True), "gradient": [g.numpy(force=True) for g in gradients]}

    return _on_both(setting, play)


def _auto_fit(setting: Setting) -> runner.Row:
    """Most of it runs on the CPU in any case, so it is held to the truth."""
    dry, hidden = (
        signals.guitar(setting.size(4.0, 1.0)),
        phaserjax.Phaser.typical("phaser", RATE_HZ),
    )
    wet = phaserjax.render(hidden, dry, rate_hz=2.5)
    result = phaserjax.fit(dry, wet, phaserjax.Config(sample_rate=RATE_HZ))
    is_right = result.model.effect == "phaser" and abs(result.model.rate_hz - 2.5) < 0.01
    is_right = is_right and result.steady_esr < _AUTO_ESR
    return {"outcome": "ok" if is_right else "wrong", "sound": result.steady_esr}
