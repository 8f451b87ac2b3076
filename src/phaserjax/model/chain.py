"""What else a recording went through: drive → pedal → tremolo → drive → cabinet.

Each part may be absent. Each has an `amount`, which fades it from a plain wire at 0 to itself at 1.
"""

import math
from typing import NamedTuple

import numpy as np

from phaserjax.arrays import Array, namespace

_FAINTEST = 1e-6  # Keeps powers of silence differentiable.
_SATURATED = 30.0  # The curve is flat to float32 beyond this.
# A DFT resamples with a periodic sinc. With a period so many times the taps' length, and at least
# so long, that is the true sinc to a thousandth of its far tails.
_PERIOD_FACTOR, _LEAST_PERIOD = 16, 2**14
RINGING_TAPS = 32  # Resampled taps go on for so many of the old ones, for the last to ring in.
_TREMOLO_KNOBS = ("tremolo_rate_hz", "tremolo_phase")


class Drive(NamedTuple):
    """y = clean·x + (1 − clean)·(f(gain·x + bias) − f(bias)) / gain.

    f(u) = sign(u)·tanh(|u|^hardness)^(1/hardness). So a hardness of 1 is tanh, and a large one
    clips. With no bias, quiet playing passes as it is.
    """

    gain: Array
    bias: Array = 0.0
    hardness: Array = 1.0
    clean: Array = 0.0
    amount: Array = 1.0

    def play(self, x: Array) -> Array:
        xp = namespace(self, x)

        def curve(u: Array) -> Array:
            size = xp.abs(u) + _FAINTEST
            power = xp.clip(xp.minimum(size, _SATURATED) ** self.hardness, _FAINTEST, _SATURATED)
            gain = (xp.tanh(power) / power) ** (1 / self.hardness)
            return u * xp.where(
                power < _SATURATED / 2, gain * xp.minimum(_SATURATED / size, 1), 1 / size
            )

        driven = (curve(self.gain * x + self.bias) - curve(self.bias)) / self.gain
        return x + self.amount * (1 - self.clean) * (driven - x)


class LevelLfo(NamedTuple):
    """A tremolo. `levels` is one cycle of its gain, and `phase` is in cycles."""

    rate_hz: Array
    phase: Array
    levels: Array
    amount: Array = 1.0


class Cabinet(NamedTuple):
    """A fixed response, as the `taps` of a causal filter at the model's sample rate."""

    taps: Array
    amount: Array = 1.0

    def taps_at(self, native_rate: int, sample_rate: int) -> Array:
        """The taps at another sample rate, by sinc interpolation, with `amount` left out.

        What would ring before the first tap is added to it, so that the level stays.
        """
        if native_rate == sample_rate:
            return self.taps
        xp, common = namespace(self.taps), math.gcd(native_rate, sample_rate)
        native, other = 2 * native_rate // common, 2 * sample_rate // common
        repeats = -(-max(_PERIOD_FACTOR * len(self.taps), _LEAST_PERIOD) // native)
        spectrum = xp.fft.rfft(self.taps, repeats * native)
        if sample_rate > native_rate:  # The old Nyquist bin stood for two.
            spectrum = xp.concatenate([spectrum[:-1], spectrum[-1:] / 2])
        count = -(-(len(self.taps) + RINGING_TAPS) * sample_rate // native_rate)
        taps = xp.fft.irfft(spectrum, repeats * other)[:count]
        return xp.concatenate([taps[:1] + (self.taps.sum() - taps.sum()), taps[1:]])

    def response(self, frequency_hz: Array, native_rate: int) -> Array:
        xp = namespace(self, frequency_hz)
        # As a square of taps, so that the memory goes as the root of their number.
        side = math.isqrt(len(self.taps) - 1) + 1
        square = xp.pad(self.taps, (0, side**2 - len(self.taps))).reshape(side, side)
        angles = -2j * np.pi * xp.asarray(frequency_hz)[..., None] / native_rate * np.arange(side)
        gains = xp.sum(xp.exp(side * angles) @ square * xp.exp(angles), axis=-1)
        return 1 + self.amount * (gains - 1)


class Chain(NamedTuple):
    """The parts, in the order in which they play. Each one's name is the knob of its `amount`."""

    drive_before: Drive | None = None
    tremolo: LevelLfo | None = None
    drive_after: Drive | None = None
    cabinet: Cabinet | None = None

    @property
    def knobs(self) -> tuple[str, ...]:
        names = tuple(name for name, part in self._asdict().items() if part)
        return (*names, *_TREMOLO_KNOBS) if self.tremolo else names

    def knob(self, name: str) -> Array:
        part, field = _place(name)
        return getattr(getattr(self, part), field)

    def with_knob(self, name: str, value: Array) -> "Chain":
        part, field = _place(name)
        return self._replace(**{part: getattr(self, part)._replace(**{field: value})})

    def after_gain(self, factor: Array) -> "Chain":
        """The chain that sounds the same after a pedal that is `factor` times as loud."""
        if not (drive := self.drive_after):
            return self
        sign = namespace(factor).sign(factor)
        return self._replace(
            drive_after=drive._replace(gain=drive.gain / abs(factor), bias=sign * drive.bias)
        )

    def describe(self, sample_rate: int) -> dict[str, str]:
        rows = {}
        for name, drive in (("drive_before", self.drive_before), ("drive_after", self.drive_after)):
            if drive:
                rows[name] = (
                    f"saturates from {1 / drive.gain:.3g}; hardness {drive.hardness:.2f},"
                    f" bias {drive.bias:+.2f}, {100 * drive.clean:.0f}% clean"
                )
        if tremolo := self.tremolo:
            low, high = tremolo.levels.min(), tremolo.levels.max()
            rows["tremolo"] = f"{tremolo.rate_hz:.4f} Hz, a level of {low:.3f} to {high:.3f}"
        if self.cabinet:
            rows["cabinet"] = (
                f"a fixed response of {1e3 * len(self.cabinet.taps) / sample_rate:.1f} ms"
            )
        amounts = {name: self.knob(name) for name in self.knobs if name in rows}
        return {
            name.replace("_", " "): rows[name]
            + ("" if amount == 1 else f"; {amount:.2g} of it is on")
            for name, amount in amounts.items()
        }


def _place(knob: str) -> tuple[str, str]:
    return (
        ("tremolo", knob.removeprefix("tremolo_")) if knob in _TREMOLO_KNOBS else (knob, "amount")
    )
