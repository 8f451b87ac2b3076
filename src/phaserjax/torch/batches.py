"""Brings audio and knobs of any usual shape to rows of a few sizes, for each size is compiled."""

from typing import NamedTuple

import torch

from phaserjax import limits, nn
from phaserjax.errors import PhaserError

_LEAST_SAMPLES = 4_096


class Batch(NamedTuple):
    """The shape of the audio, as (examples, channels, samples), and how many axes it came with."""

    examples: int
    channels: int
    samples: int
    axes: int

    @classmethod
    def of(cls, x: torch.Tensor) -> "Batch":
        if not (isinstance(x, torch.Tensor) and x.is_floating_point()):
            raise PhaserError(f"x is {x!r:.60}. Pass a tensor of floats, shaped (batch, samples).")
        if x.ndim == 3 and 0 < x.shape[1] <= limits.CHANNELS:
            return cls(x.shape[0], x.shape[1], x.shape[2], 3)
        if x.ndim not in (1, 2):
            raise PhaserError(
                f"x has shape {tuple(x.shape)}. Pass (samples,), (batch, samples) or (batch, "
                f"channels, samples), with 1 to {limits.CHANNELS} channels."
            )
        nn.check_time_is_last(tuple(x.shape))
        return cls(len(x) if x.ndim == 2 else 1, 1, x.shape[-1], x.ndim)

    def audio(self, x: torch.Tensor) -> torch.Tensor:
        """Returns the audio as (rows, samples), padded."""
        return self._padded(x.reshape(self.examples * self.channels, self.samples))

    def setting(self, name: str, values: torch.Tensor) -> torch.Tensor:
        """One number, one for each padded row, or one for each padded sample."""
        if values.numel() == 1:
            return values.reshape(())
        given = tuple(values.shape)
        if values.ndim == 1:
            is_each = self.axes > 1 and len(values) == self.examples
            is_curve = self.axes == 1 or len(values) == self.samples
            values = values[:, None] if is_each or not is_curve else values[None]
        values = values[:, None] if values.ndim == 2 else values
        fits = [size in (1, own) for size, own in zip(values.shape, self[:2])]
        frames = values.shape[-1]
        if (
            values.ndim != 3
            or not all(fits)
            or not min(self.samples, 1) <= frames <= max(self.samples, 1)
        ):
            raise self._misshapen(name, given)
        if frames not in (1, self.samples):  # Each value stands at the middle of its frame.
            values = torch.nn.functional.interpolate(values, self.samples, mode="linear")
        rows = values.expand(*self[:2], -1).flatten(0, 1)
        return self._padded(rows[:, 0] if frames == 1 else rows)

    def output(self, y: torch.Tensor) -> torch.Tensor:
        """The inverse of `audio`, for a layer's output. A stereo one has a last axis of sides."""
        y = y[: self.examples * self.channels, : self.samples]
        if self.axes < 3:
            return y[0] if self.axes == 1 else y
        y = y.reshape(*self[:3], *y.shape[2:])
        if y.ndim == 3:
            return y
        sides = [y[:, c % self.channels, :, c % 2] for c in range(max(self.channels, 2))]
        return torch.stack(sides, 1)

    def _padded(self, rows: torch.Tensor) -> torch.Tensor:
        """Nothing hears what comes later, or what is in another row. The rows come to 2ⁿ or 3·2ⁿ,
        and the samples to 2ⁿ."""
        count = 1 << max(len(rows) - 1, 0).bit_length()
        count = 3 * count // 4 if 0 < len(rows) <= 3 * count // 4 else count
        length = max(1 << (self.samples - 1).bit_length(), _LEAST_SAMPLES)
        for axis, size in enumerate((count, length)[: rows.ndim]):
            shape = [*rows.shape[:axis], size - rows.shape[axis], *rows.shape[axis + 1 :]]
            last = rows.narrow(axis, -1, 1) if rows.shape[axis] else rows.new_zeros(())
            rows = torch.cat([rows, last.expand(shape)], axis)
        return rows

    def _misshapen(self, name: str, shape: tuple[int, ...]) -> PhaserError:
        return PhaserError(
            f"{name} has shape {shape}, for {self.examples} example(s) of {self.samples} samples. "
            "Pass one value; (batch,) or (batch, 1), for one in each example; or a curve, as "
            "(samples,), (batch, frames) or (batch, channels, frames)."
        )
