"""A core's parameters, as a fit or a Flax layer moves them."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from phaserjax import registry
from phaserjax.arrays import Array, namespace
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal, own_fields


class Option(NamedTuple):
    """A part that a fit starts with, and can do without by holding some parameters still.

    Attributes:
        name: What it is, in words. No other option of the estimate has the same.
        group, parameter, index: Where those parameters are in the problem's layout.
        value: Where they are held.
        part: Its name in the table of penalties, if that is not `name`.
        implies: The options that are void once this one has gone.
        steps: How many solver steps the rest get to make up for it, however far off it starts.
    """

    name: str
    group: str
    parameter: str
    index: Any = ...
    value: Array = 0.0
    part: str = ""
    implies: tuple[str, ...] = ()
    steps: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class CoreFit(abc.ABC):
    """A core's numbers, as they are fitted. Its fields are numbers and arrays, and a checkpoint
    keeps them by name.

    Attributes:
        SHOWS_IN_FRAMES: Whether one short frame, at any gain, tells the control. If not, a known
            model is locked to a take through the track that the core's search finds.
        WANDER_KNOTS: How many times more closely than a phaser's its LFOs' wander must be followed.
        MOVES_LEVEL: Whether its control is the level, so that a tremolo after it would add nothing.
        KNOBS: The parameters that are the log of one of the model's knobs, and so may follow a pot.
    """

    SHOWS_IN_FRAMES: ClassVar[bool] = True
    WANDER_KNOTS: ClassVar[int] = 1
    MOVES_LEVEL: ClassVar[bool] = False
    KNOBS: ClassVar[dict[str, str]] = {}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        return cls(**{k: np.array(v) if isinstance(v, list) else v for k, v in document.items()})

    def to_json(self) -> dict[str, Any]:
        """Returns the core as a checkpoint keeps it."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    @abc.abstractmethod
    def of(cls, model: Any) -> Self:
        """The inverse of `bare_pedal`."""

    @abc.abstractmethod
    def bare_pedal(self, sample_rate: int) -> Pedal:
        """A model with this core, and no network or modulation yet. The fields may be traced."""

    @abc.abstractmethod
    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        """Returns the core's entries in the table of penalties, when these sources drive it;
        `options` aside."""

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        """The fields that can move. They are the layout's group "core"."""
        return {}

    def options(self) -> list[Option]:
        """What this core can do without, of its own parameters or of the network's."""
        return []

    def imitates_fixed_response(self) -> bool:
        """Whether some of its parts stand still, as a cabinet's reflections do."""
        return False

    def position_step(self, sample_rate: int) -> float:
        """The finite-difference step of the position. It changes the audio by about 0.3%."""
        return 0.003

    def finish(self, model: Any, effect: str) -> Pedal:
        """The model in its usual form, and named. `effect` is the user's setting."""
        return model

    @classmethod
    def named(cls, model: Any) -> Pedal:
        """Returns the model with the `effect` that a musician would call it."""
        return model

    @classmethod
    def warnings(cls, model: Any) -> list[str]:
        """Returns the warnings that only this core can give, on a model that fits."""
        return []

    @classmethod
    def is_imitation(cls, model: Any) -> bool:
        """Whether a model that fits seems only to imitate a circuit of another kind."""
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class FieldsFit(CoreFit):
    """Moves each of a core's own fields, which are scalars, within its range: in its log if that
    range is positive. A subclass need only name its `MODEL`.

    Attributes:
        numbers: Each field, or its log, in their order.
    """

    MODEL: ClassVar[type[Pedal]]

    numbers: Array

    @classmethod
    def of(cls, model: Pedal) -> Self:
        return cls(np.array([cls._scaled(name, x) for name, x in model.core_fields().items()]))

    def bare_pedal(self, sample_rate: int) -> Pedal:
        kind, xp = self.MODEL, namespace(self.numbers)
        fields = {
            name: xp.exp(x) if kind.scale_of(name).low > 0 else x
            for name, x in zip(own_fields(kind), self.numbers)
        }
        fields[kind.SWEEP], effect = np.ones(1), registry.CORES[kind.CORE].effects[0]
        return kind(sample_rate=sample_rate, rate_hz=0.0, effect=effect, **fields)

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        ends = [
            self._scaled(name, self.MODEL.scale_of(name)[:2]) for name in own_fields(self.MODEL)
        ]
        return {"numbers": Parameter(self.numbers, *np.reshape(ends, (-1, 2)).T)}

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        return ("plain core",)

    @classmethod
    def _scaled(cls, name: str, value: Array) -> Array:
        return np.log(value) if cls.MODEL.scale_of(name).low > 0 else value


@dataclasses.dataclass(frozen=True, eq=False)
class ManyControlsFit(CoreFit):
    """A core with many controls, which holds its own LFOs and gains.

    Its estimates have no sources, and their network is not used: `bare_pedal` is the whole model.
    Its `Strategy` has its own problem, and its own way to lock a model to a take.
    """

    @classmethod
    def of(cls, model: Any) -> Self:
        raise NotImplementedError("The model does not hold the waves that made its tables.")

    @abc.abstractmethod
    def wander(self, n: np.ndarray) -> np.ndarray:
        """Each of the model's LFOs' wander at samples `n`, in cycles."""

    @classmethod
    @abc.abstractmethod
    def trainable(cls, model: Any) -> dict[str, Parameter]:
        """What a Flax layer moves, besides the network and the first LFO's rate and phase."""

    @classmethod
    @abc.abstractmethod
    def trained(cls, model: Any, values: dict[str, Array]) -> Pedal:
        """The model with these values of `trainable`, which may be traced."""
