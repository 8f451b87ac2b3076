"""The all-pass stages, sample by sample, and their frequency response."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from phaserjax.arrays import Array
from phaserjax.model import filters, sections
from phaserjax.model.kernel import CloseLoop, Kernel

# Stages that bend are swept by their own audio, which can pump a resonant loop. Like an op-amp's
# supply, this bounds what enters them; at 36 dB over full scale, no recording reaches it.
RAIL = 64.0
_HIGHEST_POSITION = 20.0  # Far beyond any break frequency, and short of overflow.


class Constants(NamedTuple):
    """`jfet` and `ota` include the drive, and `floor` is warped."""

    native_rate: Array
    speed: Array
    jfet: Array
    floor: Array
    ota: Array
    polarity: Array
    ratios: tuple

    @classmethod
    def of(cls, flat: tuple) -> "Constants":
        return cls._make([*flat[:6], flat[6:]])


@dataclasses.dataclass(frozen=True)
class Cascade(Kernel):
    """Linear stages. Their coefficients are their instantaneous gains, (g − 1)/(g + 1)."""

    stages: int
    analog: bool = False

    @property
    def is_oversampled(self) -> bool:
        return self.analog

    @property
    def state_size(self) -> int:
        return self.stages

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        (position,) = positions
        return tuple(map(sections.instant_gain, _warped_breaks(Constants.of(constants), position)))

    def step(
        self,
        constants: tuple,
        state: tuple,
        coefficients: tuple,
        close_loop: CloseLoop,
        tick: Array,
    ) -> tuple[tuple, Array]:
        return _run(coefficients, state, close_loop(*_affine(coefficients, state)))


@dataclasses.dataclass(frozen=True)
class BentCascade(Cascade):
    """Stages whose break frequency depends on the voltage across their resistors.

    A linear step predicts those voltages, and then the stages step once at the frequencies that
    follow from them. The coefficients are the warped break frequencies in silence.
    """

    @property
    def is_linear(self) -> bool:
        return False

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        (position,) = positions
        return _warped_breaks(Constants.of(constants), position)

    def step(
        self,
        constants: tuple,
        state: tuple,
        coefficients: tuple,
        close_loop: CloseLoop,
        tick: Array,
    ) -> tuple[tuple, Array]:
        c, sign = Constants.of(constants), 1.0
        linear = tuple(map(sections.instant_gain, coefficients))
        x, bent = close_loop(*_affine(linear, state)), []
        for g, gain, held in zip(coefficients, linear, state):
            y = sections.all_pass(gain, held, x)[0]
            bent.append(
                sections.instant_gain(sections.bent(g, sign * (x - y) / 2, c.jfet, c.floor, c.ota))
            )
            x, sign = y, sign * c.polarity
        x = close_loop(*_affine(tuple(bent), state))
        state, y = _run(tuple(bent), state, jnp.clip(x, -RAIL, RAIL))
        return state, jnp.clip(y, -RAIL, RAIL)


def response(warped_breaks: Array, warped: Array) -> Array:
    """The product of all-passes (g − jΩ)/(g + jΩ): (..., stages) and (bins,) to (..., bins)."""
    real, imag = 1.0, 0.0  # Apart, because XLA vectorises real arithmetic only.
    for k in range(warped_breaks.shape[-1]):
        ratio = warped / warped_breaks[..., k, None]
        scale = 2 / (1 + ratio**2)
        cos, sin = scale - 1, -scale * ratio
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    return real + 1j * imag


def _warped_breaks(c: Constants, position: Array) -> tuple:
    hz = jnp.exp(jnp.minimum(position, _HIGHEST_POSITION))
    return tuple(filters.warp_swept(hz * ratio, c.native_rate) * c.speed for ratio in c.ratios)


def _affine(gains: tuple, state: tuple) -> tuple[Array, Array]:
    """The gain and offset by which the last stage's output follows from the first one's input."""
    gain, offset = 1.0, 0.0
    for stage_gain, held in zip(gains, state):
        gain, offset = gain * stage_gain, sections.all_pass(stage_gain, held, offset)[0]
    return gain, offset


def _run(gains: tuple, state: tuple, x: Array) -> tuple[tuple, Array]:
    after = []
    for gain, held in zip(gains, state):
        x, held = sections.all_pass(gain, held, x)
        after.append(held)
    return tuple(after), x
