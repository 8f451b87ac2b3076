"""All that the auto recipe believes about a take at one moment."""

import dataclasses
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.clock import Clock
from phaserjax.model import auto
from phaserjax.model.phaser import Phaser


class Estimate(NamedTuple):
    """Time zero is the take's first dry sample.

    Attributes:
        gain: The wet-to-dry level that `params` leaves out, so that its own gains are near 1.
        knots, wander: Sample positions, and the LFO's lead on its steady rate there in cycles.
        esr: On the part of the take that was last refined.
    """

    params: auto.Params
    stages: int
    gain: float
    rate_hz: float
    phase: float
    clock: Clock
    knots: np.ndarray = np.zeros(1)
    wander: np.ndarray = np.zeros(1)
    esr: float = np.inf

    @property
    def staggered(self) -> bool:
        return bool(np.ptp(self.params.log_ratios[: self.stages]) > 0)

    def lead(self, n: np.ndarray) -> np.ndarray:
        """The wander at samples `n`."""
        return np.interp(n, self.knots, self.wander)

    def spread(self, nepers: float) -> "Estimate":
        """With the stages evenly staggered, to this standard deviation in log frequency."""
        steps = np.arange(self.stages) - (self.stages - 1) / 2
        log_ratios = np.zeros_like(self.params.log_ratios)
        log_ratios[: self.stages] = nepers * steps / steps.std()
        return self._replace(params=self.params._replace(log_ratios=log_ratios))

    def model(self, sample_rate: int) -> Phaser:
        model = auto.to_phaser(self.params, self.stages, self.rate_hz, self.phase, sample_rate)
        return dataclasses.replace(model, gain=model.gain * self.gain)
