"""All that the auto recipe believes about a take at one moment."""

import dataclasses
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.take.clock import Clock
from phaserjax.model import parameters
from phaserjax.model.phaser import Phaser, repeats


class Estimate(NamedTuple):
    """Time zero is the take's first dry sample.

    Attributes:
        gain: The wet-to-dry level that `params` leaves out, so that its own gains are near 1.
        knots, wander: Sample positions, and the LFO's lead on its steady rate there in cycles.
        esr: On the part of the take that was last refined.
    """

    params: parameters.Params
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

    def unfolded(self) -> "Estimate":
        """At the true rate, if the sweep repeats within its cycle. Otherwise `self`."""

        def sweep(cycles: np.ndarray) -> np.ndarray:
            return parameters.sweep_basis(self.params.skew, cycles) @ self.params.shape

        bins = np.arange(48) + 0.5
        if (times := repeats(sweep(bins / 48))) == 1:
            return self
        skew, phase, shape = parameters.nearest_sweep(sweep(bins / 48 / times), np.ones(48))
        return self._replace(
            params=self.params._replace(skew=skew, shape=shape),
            rate_hz=times * self.rate_hz,
            phase=times * self.phase + phase,
            wander=times * self.wander,
        )

    def without_outlier(self) -> "Estimate":
        """Less the stage farthest from the rest. One far below them was a change of sign."""
        log_ratios, filters = self.params.log_ratios.copy(), self.params.filters.copy()
        offsets = log_ratios[: self.stages] - np.median(log_ratios[: self.stages])
        outlier = np.abs(offsets).argmax()
        log_ratios[outlier] = log_ratios[self.stages - 1]
        filters[1:3, 2:] *= np.sign(offsets[outlier])
        params = self.params._replace(log_ratios=log_ratios, filters=filters)
        return self._replace(params=params, stages=self.stages - 1)

    def with_outlier(self, side: int) -> "Estimate":
        """With one more stage, well above the rest if `side` is 1 and well below if it is −1."""
        log_ratios, filters = self.params.log_ratios.copy(), self.params.filters.copy()
        log_ratios[self.stages] = side * (np.max(side * log_ratios[: self.stages]) + 2)
        filters[1:3, 2:] *= side
        params = self.params._replace(log_ratios=log_ratios, filters=filters)
        return self._replace(params=params, stages=self.stages + 1)

    def model(self, sample_rate: int) -> Phaser:
        model = parameters.to_phaser(
            self.params, self.stages, self.rate_hz, self.phase, sample_rate
        )
        return dataclasses.replace(model, gain=model.gain * self.gain)
