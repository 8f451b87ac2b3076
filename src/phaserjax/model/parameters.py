"""The network as a fit or a Flax module moves it. Any values within the bounds are stable."""

from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import filters
from phaserjax.model.filters import Filter
from phaserjax.model.network import FILTERS, Network

GAINS = slice(2, 5)  # Of a filter's five numbers: low, band and high.
START_LOOP_DELAY = 0.5  # In samples: between an analog loop's 0 and a digital one's 1.
# Of pre, wet, loop and post. A pedal's coupling capacitors put a corner below the guitar's band,
# and a filter that starts above it gets there only by many small steps.
_START_HZ = (30.0, 1_000.0, 300.0, 4_000.0)
_LOWEST_HZ, _HIGHEST_FRACTION = 5.0, 0.45
_DAMPING = (0.35, 30.0)  # With less, a filter would notch mains hum before it can be found.
_LEAST_LOOP_DELAY = 0.05  # At 0 the delay stage has no derivative.
_MOST_LOOP_DELAY_SECONDS = 4 / 44_100
KNEE = 32  # The order of the soft limit on the loop's gain: exact to 0.3% up to 0.9.
_DAMPING_STIFFNESS = 0.3


class Parameter(NamedTuple):
    """A number, or a vector of them, in units in which 1 is a large change.

    Attributes:
        free: Whether a fit may move it.
        usual, stiffness: The prior, a cost of |stiffness·(value − usual)|². It decides only what
            the audio leaves open. `stiffness` is a factor for each number, or a matrix.
        step: The change by which its effect on the audio is measured.
    """

    value: Array
    low: Array = -np.inf
    high: Array = np.inf
    free: Array = True
    usual: Array = 0.0
    stiffness: Array = 0.0
    step: float = 1e-3


class NetworkParams(NamedTuple):
    """
    Attributes:
        pre, wet, loop, post: Log frequency, log damping, and the low, band and high gains. The wet
            filter's gains are the wet level, and the loop filter's are the feedback.
        dry: The dry path's gain.
        delay: The loop's delay in samples.
    """

    pre: Array
    wet: Array
    loop: Array
    post: Array
    dry: Array
    delay: Array

    @classmethod
    def flat(
        cls, dry: float, wet: float, feedback: float, delay: float = START_LOOP_DELAY
    ) -> "NetworkParams":
        gains = (1.0, wet, feedback, 1.0)
        rows = [np.array([np.log(hz), 0.0, g, g, g]) for hz, g in zip(_START_HZ, gains)]
        return cls._make([*rows, dry, delay])

    @classmethod
    def of(cls, net: Network) -> "NetworkParams":
        """The inverse of `network`, for a stable one on the host."""
        excess = min(abs(net.feedback) * filters.peak_gain(net.loop) / limits.FEEDBACK, 0.99999)
        feedback = net.feedback * (1 - excess**KNEE) ** (-1 / KNEE)
        scaled = net.pre, net.wet.scaled(net.level), net.loop.scaled(feedback), net.post
        return cls._make([*map(filter_row, scaled), net.dry, net.delay_samples])

    def scaled(self, gain: float) -> "NetworkParams":
        """Returns the network with the dry and the wet path multiplied."""
        return self._replace(dry=gain * self.dry, wet=np.r_[self.wet[:2], gain * self.wet[GAINS]])

    def network(self) -> Network:
        """The loop is scaled smoothly so that its peak never passes `limits.FEEDBACK`.

        The parameters may have a trailing batch axis.
        """
        xp = namespace(self)
        pre, wet, loop, post = map(row_filter, self[:4])
        excess = filters.peak_gain(loop) / limits.FEEDBACK
        larger = xp.maximum(excess, 1)  # Taken out first, or the power would overflow.
        feedback = (larger**-KNEE + (excess / larger) ** KNEE) ** (-1 / KNEE) / larger
        return Network(pre, wet, loop, post, self.dry, 1.0, feedback, self.delay)

    def parameters(self, sample_rate: int, has_feedback: bool) -> dict[str, Parameter]:
        """A dry path or a loop delay of exactly 0 has been ruled out, and stays so."""
        rows = {name: filter_parameter(getattr(self, name), sample_rate) for name in FILTERS}
        for name in ("pre", "post"):
            # They stay minimum-phase, or they could take the rig's latency into the model. Their
            # levels only repeat the dry and wet gains, so those are drawn to 1.
            rows[name].low[GAINS], rows[name].usual[GAINS] = 0, 1
            rows[name] = rows[name]._replace(stiffness=np.r_[rows[name].stiffness, np.eye(5)[[3]]])
        rows["loop"] = rows["loop"]._replace(free=has_feedback)
        longest = _MOST_LOOP_DELAY_SECONDS * max(sample_rate, 44_100)
        return rows | {
            "dry": Parameter(self.dry, free=self.dry != 0),
            "delay": Parameter(
                self.delay, _LEAST_LOOP_DELAY, longest, has_feedback and self.delay > 0
            ),
        }


def row_filter(row: Array) -> Filter:
    return Filter(*namespace(row).exp(row[:2]), *row[GAINS])


def filter_row(f: Filter) -> np.ndarray:
    return np.r_[np.log(f[:2]), f[GAINS]]


def filter_parameter(row: Array, sample_rate: int) -> Parameter:
    """A filter's five numbers, which are drawn towards a flat response."""
    _, damping, low, band, high = np.eye(5)
    return Parameter(
        row,
        low=np.r_[np.log([_LOWEST_HZ, _DAMPING[0]]), np.full(3, -np.inf)],
        high=np.r_[np.log([_HIGHEST_FRACTION * sample_rate, _DAMPING[1]]), np.full(3, np.inf)],
        usual=np.zeros(5),
        stiffness=np.array([low - band, high - band, _DAMPING_STIFFNESS * damping]),
    )
