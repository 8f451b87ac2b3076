"""Adam on many seeds at once. Both recipes train with it."""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.running import devices
from phaserjax.fitting.running.job import Job
from phaserjax.metrics import esr

STEPS_PER_CALL = 25
_TEMPORARIES = 6  # A step's memory for each seed, as measured, in multiples of its data.
_WORTH_WAITING = 0.95  # Patience lasts while some seed is on course for this much of the best.


class Objective(Protocol):
    """What to minimise. It must be hashable, for it is a static argument of `jit`."""

    def __hash__(self) -> int: ...

    @property
    def is_brief(self) -> bool:
        """Whether training it takes less time than compiling it."""

    def loss(self, params: Any, data: Any) -> jax.Array:
        """What the gradient is taken of."""

    def score(self, params: Any, data: Any) -> jax.Array:
        """What the best step is chosen by."""


class Training(NamedTuple):
    """A user's own loss, which takes the wet side and the estimate, and optax optimiser. With no
    optimiser it is Adam."""

    loss: Callable[[jax.Array, jax.Array], jax.Array] = esr
    optimizer: Any = None

    @classmethod
    def checked(cls, loss: Any, optimizer: Any, cfg: Config) -> "Training | None":
        """None if neither is given."""
        if loss is None and optimizer is None:
            return None
        if not (loss is None or callable(loss)):
            raise PhaserError(f"loss is {loss!r:.60}. Pass a function of (target, estimate).")
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise PhaserError(f"optimizer is {optimizer!r:.60}. Pass one such as optax.adam(1e-3).")
        if optimizer is not None and cfg.learning_rate:
            raise PhaserError("An optimizer has its own learning rate. Drop learning_rate.")
        if optimizer is not None and cfg.complex_adam == "split":
            raise PhaserError(
                "An optimizer takes Adam's place. Drop complex_adam, and wrap yours in "
                "optax.contrib.split_real_and_imaginary."
            )
        return cls(loss or esr, optimizer)

    def digest(self, length: int) -> str:
        """Returns a digest of what the loss and the optimiser compute, so that a checkpoint is not
        resumed with others."""
        audio = jax.ShapeDtypeStruct((length,), np.float32)
        try:
            programs = [jax.make_jaxpr(self.loss)(audio, audio)]
        except jax.errors.JAXTypeError as error:
            raise PhaserError(
                "loss cannot be traced, so it has no gradient. Write it with jax.numpy."
            ) from error
        if [shape.shape for shape in programs[0].out_avals] != [()]:
            raise PhaserError("loss gives more than one number. Return their mean.")
        if own := self.optimizer:
            programs.append(
                jax.make_jaxpr(lambda x: own.update(x, own.init(x), x))(np.ones(2, "f"))
            )
        text = re.sub(r"0x\w+", "", "".join(map(str, programs))).encode()
        constants = b"".join(np.asarray(x).tobytes() for own in programs for x in own.consts)
        return hashlib.sha256(text + constants).hexdigest()[:12]


class State(NamedTuple):
    """One seed, or many along a leading axis."""

    params: Any
    adam: Any
    best: Any
    best_score: Any


class Trained(NamedTuple):
    """`losses` is (seeds, steps run), and `scores` is the best so far after each call."""

    state: State
    losses: np.ndarray
    scores: np.ndarray


class Seed(NamedTuple):
    """One starting point of a fit.

    Attributes:
        label: The seed's number, or the hypothesis that it stood for.
        history: The loss at each step.
        esr: The error at its best step; infinite if it had none.
        outcome: "best" for the one kept, "diverged" if its loss became NaN, else "beaten".
    """

    label: str
    history: np.ndarray
    esr: float
    outcome: str


def seeds_of(
    labels: list[str], losses: np.ndarray, scores: np.ndarray, best: int
) -> tuple[Seed, ...]:
    outcomes = ["beaten" if np.isfinite(history).all() else "diverged" for history in losses]
    outcomes[best] = "best"
    return tuple(map(Seed, labels, losses, scores.tolist(), outcomes))


def start(params: Any, optimiser: Any = None) -> State:
    """The state of NumPy parameters with a leading axis of seeds."""
    seeds = len(jax.tree.leaves(params)[0])
    if optimiser:
        adam = jax.device_get(jax.vmap(optimiser.init)(params))
    else:  # Adam's is all zeros, which need not be compiled.
        shapes = jax.eval_shape(jax.vmap(optax.adam(1.0).init), params)
        adam = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return State(params, adam, params, np.full(seeds, np.inf, np.float32))


def advance(
    objective: Objective, state: State, shared: tuple, optimiser: Any = None
) -> tuple[State, jax.Array]:
    """Up to `STEPS_PER_CALL` Adam steps of one seed, then a look at whether it is at its best."""
    data, learning_rate, steps = shared
    optimiser = optimiser or optax.adam(learning_rate)

    def step(i: jax.Array, carry: tuple) -> tuple:
        params, adam, losses = carry
        loss, gradient = jax.value_and_grad(objective.loss)(params, data)
        # For a complex parameter JAX returns the conjugate of the direction of steepest ascent.
        updates, adam = optimiser.update(optax.tree.conj(gradient), adam, params)
        return optax.apply_updates(params, updates), adam, losses.at[i].set(loss)

    carry = (state.params, state.adam, jnp.zeros(STEPS_PER_CALL, jnp.float32))
    params, adam, losses = jax.lax.fori_loop(0, steps, step, carry)
    score = objective.score(params, data).astype(jnp.float32)
    better = score < state.best_score  # Never true of NaN.
    best, score = optax.tree.where(better, (params, score), (state.best, state.best_score))
    return State(params, adam, best, score), losses


@functools.lru_cache(maxsize=16)
def compiled(
    objective: Objective, mesh: Mesh, batch: int, optimiser: Any = None
) -> Callable[..., Any]:
    """`advance` for all seeds, as one program."""
    program = devices.map_seeds(
        functools.partial(advance, objective, optimiser=optimiser), mesh, batch
    )
    return devices.jit(program, is_brief=objective.is_brief)


def batch_size(data: Any, cfg: Config, seeds: int, mesh: Mesh) -> int:
    """How many seeds a device trains at once."""
    data_bytes = sum(np.asarray(x).nbytes for x in jax.tree.leaves(data))
    return min(cfg.seed_batch or devices.batch_size(_TEMPORARIES * data_bytes, mesh), seeds)


def train(
    objective: Objective,
    params: Any,
    data: Any,
    cfg: Config,
    job: Job,
    name: str = "train",
    grace: int = 0,
    alone: bool = False,
    lost_score: float = np.inf,
    optimiser: Any = None,
) -> Trained:
    """Trains each seed in `params`, with `cfg`'s steps, learning rate, patience and batch.

    `name` is what the job keeps the state under. Patience starts after `grace` steps, and only
    once a seed is under `lost_score`. Every process must call this alike, unless it trains `alone`.
    """
    assert cfg.steps and cfg.learning_rate
    state = start(params, optimiser)
    seeds, mesh = len(state.best_score), devices.mesh(alone=alone)
    empty = np.zeros((seeds, 0), np.float32)
    trained = Trained(state, empty, empty)
    trained = job.recall(name, trained) or trained

    batch = batch_size(data, cfg, seeds, mesh)
    own = [optimiser] if optimiser else []  # The cache tells an argument of None from none.
    call, data = compiled(objective, mesh, batch, *own), devices.replicate(data, mesh)

    while (done := trained.losses.shape[1]) < cfg.steps:
        if done and (job.should_stop() if alone else job.stop_together()):
            break
        has_locked = done > grace and trained.state.best_score.min() < lost_score
        if has_locked and _is_on_plateau(trained, cfg.patience):
            break
        steps = min(STEPS_PER_CALL, cfg.steps - done)
        settings = devices.replicate((np.float32(cfg.learning_rate), np.int32(steps)), mesh)
        outcome = call(devices.shard(trained.state, mesh), (data, *settings))
        state, losses = devices.collect(outcome, seeds, mesh)
        trained = Trained(
            state,
            np.hstack([trained.losses, losses[:, :steps]]),
            np.hstack([trained.scores, state.best_score[:, None]]),
        )
        job.keep(name, trained)
        job.report("train", done + steps, cfg.steps, state.best_score.min())
    return trained


def _is_on_plateau(trained: Trained, patience: int | None) -> bool:
    if not patience:
        return False
    calls = -(-patience // STEPS_PER_CALL)
    if trained.scores.shape[1] <= 2 * calls:
        return False
    then, now = trained.scores[:, -1 - calls], trained.scores[:, -1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return not np.any(now * (now / then) < _WORTH_WAITING * now.min())
