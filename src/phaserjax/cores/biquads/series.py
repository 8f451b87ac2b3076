"""Second-order sections in series, sample by sample."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from phaserjax.arrays import Array, namespace
from phaserjax.model import filters
from phaserjax.model.filters import Filter
from phaserjax.model.kernel import CloseLoop, Kernel
from phaserjax.model.sections import Section

FARTHEST_NEPERS = 3.0  # From the reference. Beyond it the sections stop moving.
DAMPING = (0.01, 100.0)
MOST_NEPERS = 12.0  # Of any factor on a frequency or a damping, which keeps it short of overflow.


class Laws(NamedTuple):
    """How the sections follow p, the log of the control over its reference.

    Each field has one number for each section.

    Attributes:
        ratio, tracking, tracking_curve: The frequency is the reference times
            ratio·exp(tracking·p + tracking_curve·p²).
        damping, damping_slope, damping_curve: The damping, by the same law.
        low, band, high: The gains of a `Filter`. An all-pass has 1, −1 and 1.
    """

    ratio: Array
    tracking: Array
    tracking_curve: Array
    damping: Array
    damping_slope: Array
    damping_curve: Array
    low: Array
    band: Array
    high: Array

    def filter_at(self, reference_hz: Array, position: Array) -> Filter:
        """The sections at a log control, which must broadcast against the fields."""
        xp = namespace(self, position, reference_hz)
        p = xp.clip(position - xp.log(reference_hz), -FARTHEST_NEPERS, FARTHEST_NEPERS)

        def factor(slope: Array, curve: Array) -> Array:
            return xp.exp(xp.clip(p * (slope + p * curve), -MOST_NEPERS, MOST_NEPERS))

        hz = reference_hz * self.ratio * factor(self.tracking, self.tracking_curve)
        damping = xp.clip(self.damping * factor(self.damping_slope, self.damping_curve), *DAMPING)
        return Filter(hz, damping, self.low, self.band, self.high)


def response(f: Filter, warped: Array, sample_rate: Array) -> Array:
    """The complex gain of swept sections, whose frequency is held to its limits."""
    ratio = warped / filters.warp_swept(f.frequency_hz, sample_rate)
    middle = 2j * f.damping * ratio
    return (f.low + f.band * middle - f.high * ratio**2) / (1 + middle - ratio**2)


@dataclasses.dataclass(frozen=True)
class Series(Kernel):
    """Its constants are the native rate, the speed, the reference, and each section's `Laws`. Its
    coefficients are each section's warped frequency and damping."""

    count: int

    @property
    def state_size(self) -> int:
        return 2 * self.count

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        (position,), (native_rate, speed, reference_hz) = positions, constants[:3]
        swept = [laws.filter_at(reference_hz, position) for laws in self._laws(constants)]
        breaks = [filters.warp_swept(f.frequency_hz, native_rate) * speed for f in swept]
        return (*breaks, *(f.damping for f in swept))

    def step(
        self,
        constants: tuple,
        state: tuple,
        coefficients: tuple,
        close_loop: CloseLoop,
        tick: Array,
    ) -> tuple[tuple, Array]:
        sections = [
            Section.warped(Filter(g, damping, laws.low, laws.band, laws.high), g)
            for g, damping, laws in zip(
                coefficients, coefficients[self.count :], self._laws(constants)
            )
        ]
        states = list(zip(state[::2], state[1::2]))
        gain, offset = 1.0, 0.0
        for section, held in zip(sections, states):
            gain, offset = gain * section.from_x, section.output(held, offset)
        x = close_loop(gain, offset)
        after: tuple[Array, ...] = ()
        for section, held in zip(sections, states):
            x, after = section.output(held, x), (*after, *section.advance(held, x))
        return after, x

    def _laws(self, constants: tuple) -> list[Laws]:
        return [Laws(*constants[3 + k :: self.count]) for k in range(self.count)]
