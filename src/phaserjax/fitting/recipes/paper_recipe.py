"""The paper's recipe: Adam on the ESR of the frames engine, from random seeds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phaserjax.config import Config
from phaserjax.cores.all_pass import families
from phaserjax.dafx23 import fused_frames, published, warm_start
from phaserjax.engines.framing import Framing
from phaserjax.errors import PhaserError
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.propose import starts
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.running import train
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr

_STAGES, _SEEDS, _STEPS, _LEARNING_RATE = 4, 3, 5_000, 1e-3  # As published.
_UNIT_GAINS = (1 / 3, 3)  # Adam's small steps can reach these from 1.
# The templates put the lag of digital phasers 0 to 0.75 samples before the true one.
_SEARCH_EARLY_SAMPLES = 0.375
# While |z_a| climbs from 0.7 to 1 the undamped LFO is no better than none: that is no plateau.
_LOCKING_STEPS = 1_000
# Nor is the wait of a seed that has not found the LFO. It may lock thousands of steps later, with
# no sign before. Until then it is no better than a fixed filter, and once locked it leaves less
# than this share of what that filter leaves.
_LOCKED_SHARE = 0.5
_FIXED_FILTER_TAPS = 2_048
_SEARCH_RENDERS = 1_500  # Enough for the likeliest few phasers.


class PaperData(NamedTuple):
    """The dry side's spectra, which no parameter affects, the wet side, and the gain that it has
    been divided by."""

    spectra: fused_frames.Planes
    wet: jax.Array | np.ndarray
    gain: Any = 1.0


class PaperObjective(NamedTuple):
    """Trains with the damped LFO, and is judged with the undamped one that it will play with."""

    framing: Framing
    stages: int
    measure: Callable[[jax.Array, jax.Array], jax.Array] = esr

    @property
    def is_brief(self) -> bool:
        return False

    def loss(self, params: published.Params, data: PaperData, damped: bool = True) -> jax.Array:
        groups, size, _ = data.spectra.real.shape
        breaks = published.warped_breaks(params, groups * size, damped=damped)
        paths = published.paths(params, self.framing, self.stages)
        estimate = fused_frames.run(self.framing, self.stages, breaks, paths, data.spectra)
        return self.measure(data.gain * data.wet, data.gain * estimate[: len(data.wet)])

    def score(self, params: published.Params, data: PaperData) -> jax.Array:
        return self.loss(params, data, damped=False)


def objective_of(cfg: Config) -> PaperObjective:
    framing = Framing.of(cfg.window_seconds, cfg.sample_rate, cfg.dft_factor)
    return PaperObjective(framing, cfg.stages or _STAGES)


def initial_seeds(cfg: Config) -> published.Params:
    """Seed i depends on `cfg.seed` and i alone, and not on how many others there are."""
    return jax.device_get(_initial_seeds(cfg.seed, cfg.seeds or _SEEDS, objective_of(cfg).framing))


def unlocked_esr(dry: np.ndarray, wet: np.ndarray) -> float:
    """A seed that leaves more than this of an aligned take may not have found its LFO."""
    still = fixed.apply(fixed.best_filter(dry, wet, _FIXED_FILTER_TAPS), dry)
    return _LOCKED_SHARE * float(esr(wet, still))


def fit(
    take: Take, length: int, cfg: Config, job: Job, training: train.Training | None = None
) -> Fitted:
    """Trains every seed on the first `length` samples, and keeps the best."""
    cfg = dataclasses.replace(
        cfg,
        sample_rate=take.sample_rate,
        steps=cfg.steps or _STEPS,
        learning_rate=cfg.learning_rate or _LEARNING_RATE,
    )
    training = training or train.Training()
    objective = objective_of(cfg)._replace(measure=training.loss)
    # The sweep skews the correlation's peak by a sample or so. A fraction is left to h1.
    lag = families.best_lag(take.part(0, length), objective.stages)
    clock = take.clock.moved(lag + _SEARCH_EARLY_SAMPLES)
    take = take._replace(clock=clock if clock.drift else Clock(float(round(clock.latency))))
    valid = take.valid()
    dry, wet = (take.dry * valid)[:length], (take.aligned() * valid)[:length]
    # The initial values suit a pedal of about unit gain. Adam's steps of 0.001 would not reach a
    # rig's 40 dB or an inverted output, so those are taken out here and put back afterwards.
    gain = float(np.linalg.norm(wet) / np.linalg.norm(dry))
    gain = 1.0 if _UNIT_GAINS[0] < gain < _UNIT_GAINS[1] else gain / np.sqrt(2)
    gain = np.copysign(gain, np.dot(dry, wet))

    data = PaperData(
        fused_frames.grouped_spectra(dry, objective.framing),
        wet / np.float32(gain),
        np.float32(1 if training.loss is esr else gain),
    )
    seeds = initial_seeds(cfg)
    if cfg.init == "search":
        settings = Config(sample_rate=cfg.sample_rate, stages=objective.stages)
        refiner = Refiner(take, (0, length), settings, job, Ledger(_SEARCH_RENDERS), "init")
        found = starts.best_start(refiner).estimate
        seeds = warm_start.along(seeds, found.model(cfg.sample_rate), objective.framing)
    lost = unlocked_esr(dry, wet) if cfg.patience and training.loss is esr else np.inf
    optimiser = split_adam(cfg.learning_rate) if cfg.complex_adam == "split" else None
    trained = train.train(
        objective,
        seeds,
        data,
        cfg,
        job,
        grace=_LOCKING_STEPS,
        lost_score=lost,
        optimiser=training.optimizer or optimiser,
    )
    scores = trained.state.best_score
    best = int(scores.argmin())
    if not np.isfinite(scores[best]):
        raise PhaserError("Every seed diverged. Use a lower learning_rate or a longer window.")
    each = [jax.tree.map(lambda x, i=i: x[i], trained.state.best) for i in range(len(scores))]
    params, models = each[best], list[Any]()
    for own, score in zip(each, scores):
        model = published.to_phaser(own, *objective[:2]) if np.isfinite(score) else None
        models.append(model and dataclasses.replace(model, gain=float(gain * model.gain)))
    if training.loss is not esr:
        by_esr = jax.jit(objective._replace(measure=esr).score)
        scores = np.where(np.isfinite(scores), [by_esr(own, data) for own in each], np.inf)
    labels = [f"seed {i}" for i in range(len(scores))]
    return Fitted(
        models[best],
        take,
        train.seeds_of(labels, trained.losses, scores, best),
        seed_models=tuple(models),
        ran_out_of_patience=trained.losses.shape[1] < (cfg.steps or _STEPS),
        paper_values=published.normalised(params),
    )


@functools.cache  # The compiled step is looked up by its optimiser.
def split_adam(learning_rate: float) -> optax.GradientTransformation:
    """While |z_a| climbs, its gradient is far larger than that of the angle, which is the rate. One
    second moment for both then all but freezes the rate, and one for each part does not."""
    return optax.contrib.split_real_and_imaginary(optax.adam(learning_rate))


@jax.jit(static_argnums=(1, 2))
def _initial_seeds(seed: int, seeds: int, framing: Framing) -> published.Params:
    key = jax.random.key(seed)
    return jax.vmap(lambda i: published.init(jax.random.fold_in(key, i), framing))(
        jnp.arange(seeds)
    )
