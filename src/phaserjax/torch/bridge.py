"""Calls a JAX function from PyTorch, under its autograd, `torch.func` and `torch.vmap`.

A derivative or a batched form of a JAX function is another JAX function, so one autograd function
serves them all, to any order. Tensors pass both ways by DLPack.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import torch

from phaserjax.errors import PhaserError

Function = Callable[..., tuple]  # From arrays to a tuple of arrays.


class BridgedProgram:
    """A JAX function, and the forms of it that have been compiled so far."""

    def __init__(self, function: Function) -> None:
        self._function, self.compiled = function, jax.jit(function)
        self._forms: dict[Hashable, BridgedProgram] = {}

    def __call__(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return _Call.apply(self, *tensors)

    def pulled_back(self, inputs: int) -> "BridgedProgram":
        """Takes so many inputs and then the outputs' gradients, and gives the inputs' gradients.
        It runs the function again, so nothing of JAX's is kept between the two passes."""
        return self._form("vjp", lambda *x: jax.vjp(self._function, *x[:inputs])[1](x[inputs:]))

    def pushed_forward(self, inputs: int) -> "BridgedProgram":
        """Takes so many inputs and then their tangents, and gives the outputs' tangents."""
        return self._form("jvp", lambda *x: jax.jvp(self._function, x[:inputs], x[inputs:])[1])

    def batched(self, axes: tuple[int | None, ...]) -> "BridgedProgram":
        """Maps over these axes of the inputs, and gives each output a first one."""
        return self._form(axes, jax.vmap(self._function, axes))

    def _form(self, key: Hashable, function: Function) -> "BridgedProgram":
        if key not in self._forms:
            self._forms[key] = BridgedProgram(function)
        return self._forms[key]


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(program: BridgedProgram, *tensors: torch.Tensor) -> tuple:
        return tuple(map(to_torch, program.compiled(*map(to_jax, tensors))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.program = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple:
        inputs = ctx.saved_tensors
        return None, *ctx.program.pulled_back(len(inputs))(*inputs, *gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor) -> tuple:
        return ctx.program.pushed_forward(len(tangents))(*ctx.saved_tensors, *tangents)

    @staticmethod
    def vmap(info: Any, axes: tuple, program: BridgedProgram, *tensors: torch.Tensor) -> tuple:
        outputs = program.batched(tuple(axes[1:]))(*tensors)
        return outputs, (0,) * len(outputs)


class Inspect(torch.autograd.Function):
    """`apply(look, tensor)` shows a function the tensor's values, which `torch.vmap` would hide."""

    @staticmethod
    def forward(look: Callable[[torch.Tensor], None], tensor: torch.Tensor) -> tuple:
        look(tensor)
        return ()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        """It has no output to differentiate."""

    @staticmethod
    def vmap(info: Any, axes: tuple, look: Callable, tensor: torch.Tensor) -> tuple:
        return Inspect.apply(look, tensor), ()


def to_jax(tensor: torch.Tensor) -> jax.Array:
    """A copy, for JAX works in the background and PyTorch may write into a tensor meanwhile."""
    own = tensor.detach().to(torch.float32).clone(memory_format=torch.contiguous_format)
    try:
        return jax.dlpack.from_dlpack(own)
    except (RuntimeError, TypeError, BufferError) as error:
        raise PhaserError(
            f"JAX cannot take a tensor that is on {tensor.device}. Install JAX for that device, or "
            "move the module and its audio to the CPU."
        ) from error


def to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(array).clone()
