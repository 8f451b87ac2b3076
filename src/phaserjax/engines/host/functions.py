"""A user's own function of audio and a sweep, as a model that can be locked on to a take."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from phaserjax.errors import PhaserError
from phaserjax.model.graph import node
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static
from phaserjax.model.graph.signal_sources import Envelope
from phaserjax.model.graph.signals import Source


class SweptFunction(Block):
    """A user's function of audio and a sweep, as a model. Its LFOs are its `sweeper`'s: a pedal, or
    a `Gain` that holds a source. `playing.play` is the only engine that takes it."""

    IS_LINEAR: ClassVar = True  # So that a lock leaves the level of its input alone.

    function: Callable[[np.ndarray, np.ndarray], Any] = static()
    sweeper: Block = node.parameter()

    @classmethod
    def of(cls, function: Any, sweep: Any) -> "SweptFunction":
        """Wraps a function. With no `sweep`, it takes that of the first `nn.Layer` in it."""
        if sweep is None:
            parts = jax.tree.leaves(function, lambda part: hasattr(part, "to_model"))
            sweep = next((own.to_model() for own in parts if hasattr(own, "to_model")), None)
        if isinstance(sweep, Source) and not node.find(sweep, Envelope):
            return cls(function, Gain(sweep))
        if isinstance(sweep, Block) and sweep.lead and sweep.lead.HAS_ONE_CONTROL:
            return cls(function, sweep.lead)
        raise PhaserError(
            "A function is called with audio and a sweep, and this one's sweep is not known. Pass "
            "sweep=, with a blocks.Lfo or a pedal that has one control."
        )

    @property
    def sweep(self) -> Any:
        """The sweep, as the user gave it."""
        return self.sweeper.gain if isinstance(self.sweeper, Gain) else self.sweeper

    @property
    def is_stereo(self) -> bool:
        return False

    def called(self, x: np.ndarray, control: np.ndarray) -> np.ndarray:
        y = np.asarray(self.function(x, control.astype(np.float32)), np.float32)
        if y.shape != x.shape or not np.isfinite(y).all():
            fault = f"of shape {y.shape}" if y.shape != x.shape else "that is not finite"
            raise PhaserError(
                f"The function gave audio {fault}. It must take audio and a sweep of shape "
                f"{x.shape} to finite audio of that shape."
            )
        return y
