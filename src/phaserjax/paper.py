"""The model of Carson et al. (DAFx23) as pure functions, to `jit`, `vmap` and `grad` in your own.

Of `cfg`, only `sample_rate`, `window_seconds`, `dft_factor` and `stages` matter here; pass it to
`jit` as a static argument. The LFO's parameters are complex, so conjugate a gradient, with
`optax.tree.conj`, before an optimiser sees it.
"""

import jax
import jax.numpy as jnp

from phaserjax.arrays import Array
from phaserjax.config import Config
from phaserjax.cores.all_pass import cascade
from phaserjax.cores.all_pass.phaser import Phaser
from phaserjax.dafx23 import published
from phaserjax.dafx23.published import Params
from phaserjax.engines import frames
from phaserjax.errors import PhaserError
from phaserjax.fitting.recipes.paper_recipe import objective_of
from phaserjax.model import filters

__all__ = ["Params", "apply", "init", "to_phaser"]


def init(key: jax.Array, cfg: Config) -> Params:
    """The paper's initial values: a pytree of `lfo`, `mlp`, `g1`, `g2`, `phi`, `h1` and `h2`.

    Args:
        key: Draws the LFO's first rate and the MLP's weights.
        cfg: Gives the sample rate and the window.

    Returns:
        One seed's parameters.

    Examples:
        >>> cfg = phaserjax.Config(sample_rate=44_100, recipe="paper")
        >>> params = phaserjax.paper.init(jax.random.key(0), cfg)
        >>> float(params.g1), float(params.phi)
        (1.0, 0.5)
    """
    return published.init(key, objective_of(cfg).framing)


def apply(params: Params, x: Array, cfg: Config, *, damped: bool = False) -> jax.Array:
    """Mono `x` through the model. Train with the LFO `damped`, and play without.

    Args:
        params: From `init`, or trained.
        x: (samples,).
        cfg: Gives the sample rate, the window and the number of stages.
        damped: Whether the LFO decays as |z_a| says.

    Returns:
        Audio of the shape of `x`.

    Examples:
        >>> cfg = phaserjax.Config(sample_rate=44_100, recipe="paper")
        >>> params = phaserjax.paper.init(jax.random.key(0), cfg)
        >>> jax.jit(lambda x: phaserjax.paper.apply(params, x, cfg))(np.ones(9)).shape
        (9,)
    """
    x = jnp.asarray(x, float)
    if x.ndim != 1:
        raise PhaserError(f"x has shape {x.shape}. Pass (samples,), and vmap over anything else.")
    framing, stages, _ = objective_of(cfg)
    spectra = frames.analyse(x, framing)
    breaks = published.warped_breaks(params, len(spectra), damped=damped)
    warped = filters.warp(framing.bin_hz, framing.sample_rate)
    all_pass = cascade.response(jnp.tile(breaks[:, None], stages), warped)
    response = published.paths(params, framing, stages).transfer(all_pass)
    return frames.synthesise(response * spectra, framing)[: len(x)]


def to_phaser(params: Params, cfg: Config) -> Phaser:
    """The same model in physical units, to print, save, export or play at another window.

    Args:
        params, cfg: As for `apply`.

    Returns:
        A pedal that plays on the frames engine.

    Examples:
        >>> cfg = phaserjax.Config(sample_rate=44_100, recipe="paper")
        >>> params = phaserjax.paper.init(jax.random.key(0), cfg)
        >>> phaserjax.paper.to_phaser(params, cfg).stages
        4
    """
    return published.to_phaser(params, *objective_of(cfg)[:2])
