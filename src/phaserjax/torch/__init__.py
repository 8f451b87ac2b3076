"""Any pedal or graph as a PyTorch module. JAX plays it, and tensors pass both ways by DLPack."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
from flax import nnx

from phaserjax import nn
from phaserjax.errors import PhaserError
from phaserjax.model.graph.block import Block
from phaserjax.model.pedal import Pedal

try:
    import torch
except ImportError:
    raise ImportError(
        "phaserjax.torch needs PyTorch. In the clone, run: pip install '.[torch]'"
    ) from None

__all__ = ["Module"]

_PROGRAMS = 16  # For so many sets of settings that are no tensors.


class Module(torch.nn.Module):
    """A model on audio of shape (batch, samples), with gradients to the audio, to its parameters
    and to any knob that is given as a tensor.

    Its parameters are those of `phaserjax.nn.Layer`, by the same names but with / for a dot. It
    computes in float32, on the tensors' device if JAX has that too.

    Args:
        model: A pedal, a graph, or what `phaserjax.load` takes, such as "bf-2".

    Examples:
        >>> pedal = Module("small-stone")
        >>> x = torch.ones(2, 100, requires_grad=True)
        >>> pedal(x, mix=0.3).sum().backward()
        >>> tuple(x.grad.shape)
        (2, 100)
    """

    def __init__(self, model: Pedal | Block | str | os.PathLike[str]) -> None:
        super().__init__()
        self._layer = nn.Layer(model)
        self._names = [k for k, own in self._layer.values.items() if isinstance(own, nnx.Param)]
        self.values = torch.nn.ParameterDict(
            {
                _key(name): torch.nn.Parameter(_to_torch(self._layer.values[name][...]))
                for name in self._names
            }
        )

    def forward(
        self, x: torch.Tensor, *, pots: Mapping[str, Any] | None = None, **settings: Any
    ) -> torch.Tensor:
        """Plays each example from rest.

        Args:
            x: (batch, samples), or (samples,) for one example.
            pots, settings: As for a `Layer`: knobs, `control` and `sample_rate`.
        """
        if not (isinstance(x, torch.Tensor) and x.is_floating_point()):
            raise PhaserError(f"x is {x!r:.60}. Pass a tensor of floats, shaped (batch, samples).")
        settings |= {f"pots.{name}": value for name, value in (pots or {}).items()}
        fixed = {k: v for k, v in settings.items() if isinstance(v, int | float | str | None)}
        moving = {
            k: torch.as_tensor(v, device=x.device) for k, v in settings.items() if k not in fixed
        }
        programs = _programs(self._layer, tuple(self._names), tuple(moving), tuple(fixed.items()))
        tensors = x, *(self.values[_key(name)] for name in self._names), *moving.values()
        return _Played.apply(programs, *tensors).to(x.dtype)

    def parameter_groups(self, learning_rate: float) -> list[dict[str, Any]]:
        """For a `torch.optim` optimiser, each at the rate that `nn.scale_steps` would give it."""
        steps = nn.scale_steps().update({"values": dict.fromkeys(self._names, learning_rate)}, ())[
            0
        ]
        return [{"params": [self.values[_key(k)]], "lr": lr} for k, lr in steps["values"].items()]

    def to_model(self) -> Any:
        """The pedal or the graph as it now is, to print, save, stream or export."""
        values = [_to_jax(self.values[_key(name)]) for name in self._names]
        return _with_values(self._layer, self._names, values).to_model()


class _Played(torch.autograd.Function):
    """The backward pass plays the audio again, so nothing of JAX's is kept between the two."""

    @staticmethod
    def forward(ctx: Any, programs: tuple[Callable, Callable], *tensors: torch.Tensor) -> Any:
        ctx.save_for_backward(*tensors)
        ctx.pull_back = programs[1]
        return _to_torch(programs[0](*map(_to_jax, tensors)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        found = ctx.pull_back(*map(_to_jax, (gradient, *ctx.saved_tensors)))
        return None, *(_to_torch(g).to(t.dtype) for g, t in zip(found, ctx.saved_tensors))


@functools.lru_cache(_PROGRAMS)
def _programs(layer: nn.Layer, names: tuple, moving: tuple, fixed: tuple) -> tuple[Callable, ...]:
    def play(x: jax.Array, *arrays: jax.Array) -> jax.Array:
        settings: dict[str, Any] = dict(fixed) | dict(zip(moving, arrays[len(names) :]))
        pots = {k.removeprefix("pots."): settings.pop(k) for k in list(settings) if "." in k}
        return _with_values(layer, names, arrays)(x, pots=pots, **settings)

    def pull_back(gradient: jax.Array, *arrays: jax.Array) -> tuple:
        return jax.vjp(play, *arrays)[1](gradient)

    return jax.jit(play), jax.jit(pull_back)


def _with_values(layer: nn.Layer, names: Any, values: Any) -> nn.Layer:
    layer = nnx.clone(layer)
    for name, value in zip(names, values):
        layer.values[name][...] = value
    return layer


def _key(name: str) -> str:
    return name.replace(".", "/")


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    """A copy, for JAX works in the background and PyTorch may write into a tensor meanwhile."""
    own = tensor.detach().to(torch.float32).clone(memory_format=torch.contiguous_format)
    try:
        return jax.dlpack.from_dlpack(own)
    except (RuntimeError, TypeError, BufferError) as error:
        raise PhaserError(
            f"JAX cannot take a tensor that is on {tensor.device}. Install JAX for that device, or "
            "move the module and its audio to the CPU."
        ) from error


def _to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(array).clone()
