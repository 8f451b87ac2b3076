"""Lets one function run in float64 NumPy on the host and in JAX under a transformation.

Eager JAX compiles every operation that it meets, at tens of milliseconds each, and holds LFO
phase in float32. Host code avoids both by passing NumPy values.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.errors import PhaserError

Array: TypeAlias = Any  # A Python number, a NumPy array or a JAX array.
PLAIN_TYPES = frozenset([float, int, np.float64, np.float32, np.ndarray])
_HASHABLE = frozenset([float, int, bool, np.float64, type])
_REMEMBERED = 64
_LARGE_ARRAY = 2**20
_P = ParamSpec("_P")
_T = TypeVar("_T")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    return jnp if _has_any(jax.Array, trees) else np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under `jit`, `grad` or `vmap`, where its value cannot be read."""
    return _has_any(jax.core.Tracer, trees)


def is_known(value: Array, number: float) -> bool:
    """Whether it is sure to be that number, so that a part can be left out. Only the host's
    numbers are looked at, for JAX's may be traced."""
    return not isinstance(value, jax.Array) and bool(np.all(value == number))


def _has_any(kind: type, trees: Any) -> bool:
    """Asking JAX about a leaf is slow, and a turned knob asks about hundreds of plain ones."""
    if PLAIN_TYPES.issuperset(map(type, trees)):
        return False
    leaves = jax.tree_util.tree_leaves(trees)
    return not PLAIN_TYPES.issuperset(map(type, leaves)) and any(
        isinstance(x, kind) for x in leaves
    )


def with_usual_promotion(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Traces a function with JAX's default promotion of types and ranks.

    A caller may have made either strict, to check code of their own. Ours broadcasts as NumPy does.
    """

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **named: _P.kwargs) -> _T:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **named)

    return wrapped


def remembering(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Keeps the last results for arguments that are plain numbers, or tuples of them. Whenever a
    knob turns, a stream works out again the many parts that the knob has left alone."""
    remembered: Callable[..., _T] = functools.lru_cache(_REMEMBERED)(function)

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **named: _P.kwargs) -> _T:
        for argument in (*arguments, *named.values()):
            parts = argument if isinstance(argument, tuple) else (argument,)
            if not _HASHABLE.issuperset(map(type, parts)):
                return function(*arguments, **named)
        return remembered(*arguments, **named)

    return wrapped


def as_float32(tree: Any) -> Any:
    """`tree` with JAX arrays of float32 as its leaves, even where float64 is turned on."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), tree)


def held_within(x: Array, low: float, high: float) -> Array:
    """`x` clipped to a range. Unlike `clip`, it keeps its whole gradient at either end."""
    xp = namespace(x)
    return xp.where(x < low, low, xp.where(x > high, high, x))


def constant(x: Array) -> Array:
    """`x`, with no gradient."""
    return jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def on_host(tree: Any) -> Any:
    """`tree` with float64 NumPy arrays and Python floats as its leaves."""

    if all(type(x) is float or _is_on_host(x) for x in jax.tree.leaves(tree)):
        return tree  # Building a model again would be much of what a turned knob costs a stream.

    def convert(x: Array) -> Array:
        return float(x) if isinstance(x, float) or not np.ndim(x) else np.asarray(x, float)

    return jax.tree.map(convert, tree)


def _is_on_host(x: Any) -> bool:
    return type(x) is np.ndarray and x.ndim > 0 and x.dtype == float


def from_pcm(array: Array) -> Array:
    """Scales integers of up to 32 bits to ±1 by their type. Anything else is left as it is."""
    if array.dtype.kind not in "iu" or array.dtype.itemsize > 4:
        return array
    return array / 2.0 ** (8 * array.dtype.itemsize - 1) - float(array.dtype.kind == "u")


def as_numpy(values: Any) -> np.ndarray:
    """Any array-like as a NumPy array: the one door for what a user passes.

    A torch tensor may need gradients, be on a GPU, or be of a type that NumPy lacks. What is no
    array at all comes back with the type `object`, for the caller to refuse in its own words.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":  # A dtype's name is slow.
        return np.asarray(values)
    try:
        if isinstance(values, list | tuple) and values and _is_tensor(values[0]):
            values = [as_numpy(item) for item in values]
        elif _is_tensor(values):
            values = values.detach().cpu()
            if values.is_floating_point() and values.element_size() < 4:
                values = values.float()
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        return np.asarray(None)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def needs_gradient(values: Any) -> bool:
    """Whether it is a torch tensor whose gradient is being recorded."""
    torch = sys.modules.get("torch")
    return bool(torch and getattr(values, "requires_grad", False) and torch.is_grad_enabled())


def scaled(array: np.ndarray) -> np.ndarray:
    """`from_pcm`, and for 64-bit integers the narrowest of 16, 24 and 32 bits that holds them.

    Python's integers arrive as those, and have no width of their own.
    """
    if array.dtype.kind in "iu" and array.dtype.itemsize == 8:
        top = max(array.max(initial=0), -1.0 - array.min(initial=0))
        return array / 2.0 ** next((b for b in (15, 23) if top < 2**b), 31)
    return from_pcm(array)


def as_audio(samples: Any, name: str) -> np.ndarray:
    """Finite float32 audio of shape (samples,) or (samples, channels), from what a user passes.

    It takes whatever `as_numpy` does, and integer PCM is `scaled` to ±1.
    """
    array = as_numpy(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise PhaserError(
            f"{name} is not audio (it has type {array.dtype} and shape {array.shape}). Pass real "
            "numbers of shape (samples,) or (samples, channels); read files with soundfile.read."
        )
    if array.dtype != np.float32:
        with np.errstate(over="ignore"):
            array = scaled(array).astype(np.float32)
    if not is_finite(array):
        first = np.argwhere(~np.isfinite(array))[0].max()
        raise PhaserError(
            f"{name} holds NaN or infinity, first at sample {first}. Export or record it again."
        )
    return array


def is_finite(array: np.ndarray) -> bool:
    """Whether all of it is. On a stream's block, counting takes a third of the time of `all`."""
    if array.size > _LARGE_ARRAY:  # A mask would be as long as the audio.
        return bool(np.isfinite([array.min(), array.max()]).all())
    return np.count_nonzero(np.isfinite(array)) == array.size


def _is_tensor(value: Any) -> bool:
    """Whether it is a torch tensor, told without importing torch."""
    return hasattr(value, "detach") and hasattr(value, "is_floating_point")
