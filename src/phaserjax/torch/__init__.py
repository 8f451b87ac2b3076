"""Any pedal or graph as a PyTorch module. JAX plays it."""

import functools
import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx

from phaserjax import nn
from phaserjax.engines import forks
from phaserjax.engines.render import checked_knob
from phaserjax.errors import PhaserError, PhaserWarning, check_number
from phaserjax.files import model_file, model_format, own_blocks
from phaserjax.model.graph.block import Block, checked_rate

try:
    import torch
except ImportError:
    raise ImportError(
        "phaserjax.torch needs PyTorch. In the clone, run: pip install '.[torch]'"
    ) from None

from phaserjax.torch import bridge
from phaserjax.torch.batches import Batch

__all__ = ["Module"]

_PROGRAMS = 16  # For so many sets of knobs and sample rates.
_EXTRA_STATE = "_extra_state"  # PyTorch's key for what `get_extra_state` gives.


class Module(torch.nn.Module):
    """A model on a batch of audio, with gradients to the audio, to its parameters and to any knob
    that is given as a tensor.

    Its parameters are those of `phaserjax.nn.Layer`, by the same names but with / for a dot. It
    computes in float32, on the tensors' device if JAX has that too. Its state dict holds the model
    that the parameters change, so loading one gives the sound that was saved.

    Args:
        model: A pedal, a graph, or what `phaserjax.load` takes, such as "bf-2".

    Examples:
        >>> pedal = Module("small-stone")
        >>> x = torch.ones(2, 100, requires_grad=True)
        >>> pedal(x, mix=0.3).sum().backward()
        >>> tuple(x.grad.shape)
        (2, 100)
    """

    def __init__(self, model: Block | str | os.PathLike[str]) -> None:
        super().__init__()
        self._start = model_file.load(model) if isinstance(model, str | os.PathLike) else model
        self._layer = nn.Layer(self._start)
        self._names = _trained_names(self._layer)
        self.values = torch.nn.ParameterDict(
            {
                _key(name): torch.nn.Parameter(bridge.to_torch(self._layer.values[name][...]).cpu())
                for name in self._names
            }
        )

    @torch.compiler.disable
    def forward(
        self,
        x: torch.Tensor,
        *,
        sample_rate: int | None = None,
        pots: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> torch.Tensor:
        """Plays each example from rest.

        Args:
            x: (batch, channels, samples), (batch, samples) or (samples,). A stereo model turns one
                channel into two, and gives the other shapes a last axis of two.
            sample_rate: Of `x`; by default the model's.
            pots, settings: Pots, knobs and `control`, as for a `Layer`. Each is one number;
                (batch,) or (batch, 1); or a curve: (samples,), (batch, frames) or (batch, channels,
                frames). Frames are joined by straight lines.
        """
        forks.check()
        batch, start = Batch.of(x), self._start
        settings = start.pot_knobs(pots) | settings
        settings = {name: value for name, value in sorted(settings.items()) if value is not None}
        fixed: dict[str, Any] = {"sample_rate": checked_rate(start, sample_rate)}
        for name in [name for name in settings if name.endswith("stereo_phase")]:
            fixed[name] = check_number(name, settings.pop(name), -1, 1)  # It decides a shape.
        moving = {
            name: batch.setting(name, self._checked(name, value).to(x.device, torch.float32))
            for name, value in settings.items()
        }
        if "control" in moving and moving["control"].ndim == 1:
            moving["control"] = moving["control"][:, None].expand_as(batch.audio(x))
        program = _program(self._layer, tuple(self._names), tuple(moving), tuple(fixed.items()))
        tensors = batch.audio(x), *(self.values[_key(k)] for k in self._names), *moving.values()
        (y,) = program(*(tensor.to(x.device, torch.float32) for tensor in tensors))
        return batch.output(y).to(x.dtype)

    def parameter_groups(self, learning_rate: float) -> list[dict[str, Any]]:
        """Returns the groups for a `torch.optim` optimiser, each at the rate that `nn.scale_steps`
        would give it."""
        rates = {"values": dict.fromkeys(self._names, learning_rate)}
        rates = nn.scale_steps().update(rates, ())[0]
        return [{"params": [self.values[_key(k)]], "lr": lr} for k, lr in rates["values"].items()]

    def to_model(self) -> Any:
        """The pedal or the graph as it now is, to print, save, stream or export."""
        values = [bridge.to_jax(self.values[_key(name)]) for name in self._names]
        return _with_values(self._layer, self._names, values).to_model()

    def get_extra_state(self) -> torch.Tensor:
        """The model that it started from, as JSON in a tensor, which any file of weights holds."""
        return torch.tensor(np.frombuffer(_described(self._start).encode(), np.uint8))

    def set_extra_state(self, state: torch.Tensor) -> None:
        """Starts from the model that the state's parameters belong to."""
        text = state.to("cpu", torch.uint8).numpy().tobytes().decode()
        if text == _described(self._start):
            return
        remedy = "Build this module from the model that the saved one was built from."
        if not isinstance(document := json.loads(text), dict):
            raise PhaserError(f"This state is of another graph. {remedy}")
        layer = nn.Layer(
            start := model_format.from_document(document, own_blocks.classes_in(self._start))
        )
        shapes = [
            {k: own.values[k].shape for k in _trained_names(own)} for own in (layer, self._layer)
        ]
        if shapes[0] != shapes[1]:
            raise PhaserError(f"This state is of a model with other parameters. {remedy}")
        self._start, self._layer = start, layer

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state that has only the parameters is taken to be of this module's own model."""
        state.setdefault(prefix + _EXTRA_STATE, self.get_extra_state())
        super()._load_from_state_dict(state, prefix, *rest)

    def _checked(self, name: str, value: Any) -> torch.Tensor:
        """A setting that is out of range is refused. If it may be a network's output, it is only
        warned of and clipped, for training must go on."""
        start: Any = self._start
        check = functools.partial(checked_knob, start, name)
        if name == "control":
            check = start.checked_control
        else:
            start.knob_range(name)
        if not isinstance(value, torch.Tensor):
            return torch.tensor(check(value))
        is_learned = value.requires_grad or not torch.is_grad_enabled()

        def look(values: torch.Tensor) -> None:
            try:
                check(torch.stack(values.float().aminmax()).tolist() if values.numel() else [])
            except PhaserError:
                if not is_learned:
                    raise
                message = f"{name} is out of range, and is clipped. Bound it, as a sigmoid does."
                warnings.warn(message, PhaserWarning, stacklevel=1)

        bridge.Inspect.apply(look, value.detach())
        return value


@functools.lru_cache(_PROGRAMS)
def _program(layer: nn.Layer, names: tuple, moving: tuple, fixed: tuple) -> bridge.BridgedProgram:
    """It takes the audio, the parameters of these `names`, and the `moving` settings."""

    def play(x: jax.Array, *arrays: jax.Array) -> tuple[jax.Array]:
        settings: dict[str, Any] = dict(fixed) | dict(zip(moving, arrays[len(names) :]))
        return (_with_values(layer, names, arrays)(x, **settings),)

    return bridge.BridgedProgram(play)


def _trained_names(layer: nn.Layer) -> list[str]:
    return [name for name, own in layer.values.items() if isinstance(own, nnx.Param)]


def _described(model: Any) -> str:
    """A graph that no model file can hold is told by its printed form."""
    try:
        return json.dumps(model_format.to_document(model))
    except PhaserError:
        return json.dumps(repr(model))


def _with_values(layer: nn.Layer, names: Any, values: Any) -> nn.Layer:
    layer = nnx.clone(layer)
    for name, value in zip(names, values):
        layer.values[name][...] = value
    return layer


def _key(name: str) -> str:
    return name.replace(".", "/")
