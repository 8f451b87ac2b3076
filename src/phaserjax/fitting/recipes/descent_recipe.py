"""A fit from a start with the user's own loss or optimiser: its LFOs are locked to the take, and
then all of it is trained with optax, through `render`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.arrays import on_host
from phaserjax.config import Config
from phaserjax.engines.host import playing
from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import lock
from phaserjax.fitting.locking.freedoms import Freedoms, is_playable
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import start_recipe
from phaserjax.fitting.recipes.start_recipe import Start
from phaserjax.fitting.running import train
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Training
from phaserjax.fitting.take.clock import Take
from phaserjax.metrics import esr

_STEPS, _LEARNING_RATE = 300, 0.01
_SPREAD = 0.1  # Of each further seed's numbers about the start's.
# Each number is scaled so that a change of 1 moves the sound by at most this share. One learning
# rate then suits them all.
_UNIT_SHARE, _PROBE = 0.3, 1e-4


class StartObjective(NamedTuple):
    """The loss of a gradient fit from a start. Its data are the start, the dry and wet sides, where
    they are scored, and each unit."""

    freedoms: Freedoms
    sample_rate: int
    training: Training

    @property
    def is_brief(self) -> bool:
        return False

    def loss(self, params: jax.Array, data: tuple) -> jax.Array:
        start, dry, wet, valid, units = data
        model = self.freedoms.moved(start, params * units)
        output = render(model, dry[:, None], self.sample_rate)[:, 0]
        return self.training.loss(wet, output * valid)

    def score(self, params: jax.Array, data: tuple) -> jax.Array:
        return self.loss(params, data)


def fit(take: Take, length: int, start: Start, cfg: Config, job: Job, training: Training) -> Fitted:
    """Fits the first `length` samples. The first seed is the start itself."""
    job.report("lock")
    fs = take.sample_rate
    model = start_recipe.at_rate(start.model, fs)
    locked = lock.locked(model, take.part(0, length), rates=start.limits.rates)
    model, part = locked.model, locked.take
    held, limits = start.limits.held.intersection(model.parameters()), start.limits
    freedoms = Freedoms(
        model, sorted(held), limits.ranges, with_timing=True, keeps_levels=bool(start.held)
    )
    units = _units(freedoms, model, part)
    cfg = dataclasses.replace(
        cfg, steps=cfg.steps or _STEPS, learning_rate=cfg.learning_rate or _LEARNING_RATE
    )
    seeds = np.array(
        [
            _SPREAD * bool(i) * np.random.default_rng([cfg.seed, i]).normal(size=freedoms.size)
            for i in range(cfg.seeds or 1)
        ],
        np.float32,
    )
    valid = part.valid().astype(np.float32)
    data = jax.tree.map(np.float32, (model, part.dry, part.aligned() * valid, valid, units))
    objective = StartObjective(freedoms, fs, training)
    trained = train.train(objective, seeds, data, cfg, job, optimiser=training.optimizer)
    models = [on_host(freedoms.moved(model, own * units)) for own in trained.state.best]
    scores = np.where([is_playable(own, fs) for own in models], trained.state.best_score, np.inf)
    if not np.isfinite(scores[best := int(scores.argmin())]):
        raise PhaserError("Every seed diverged. Use a lower learning rate, or check the loss.")
    kept = [
        start_recipe.finished(m, fs, start.held) if np.isfinite(s) else None
        for m, s in zip(models, scores)
    ]
    esrs = [
        np.inf if m is None else esr(data[2], playing.play(m, part.dry, fs) * valid) for m in kept
    ]
    labels = [f"seed {i}" for i in range(len(seeds))]
    return Fitted(
        kept[best],
        take._replace(clock=part.clock),
        train.seeds_of(labels, trained.losses, np.array(esrs), best),
        seed_models=tuple(kept),
        ran_out_of_patience=trained.losses.shape[1] < (cfg.steps or _STEPS),
    )


def _units(freedoms: Freedoms, model: Any, take: Take) -> np.ndarray:
    def play(vector: np.ndarray) -> np.ndarray:
        return playing.play(freedoms.moved(model, vector), take.dry, take.sample_rate)

    here, high = play(np.zeros(freedoms.size)), freedoms.parameter().high
    steps = np.diag(np.where(high < _PROBE, -_PROBE, _PROBE))
    slopes = [
        np.linalg.norm(play(step) - here) / (_PROBE * np.linalg.norm(here) + 1e-30)
        for step in steps
    ]
    return _UNIT_SHARE / np.maximum(slopes, _UNIT_SHARE)
