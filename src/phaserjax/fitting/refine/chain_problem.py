"""The least-squares problem of a pedal inside a chain.

The pedal's own Jacobian is carried through the later parts by the chain rule, and the chain's few
parameters are differenced on their own. A cabinet's taps are solved for at every evaluation, and
projected out of the normal equations: variable projection.

See G. Golub and V. Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate", SIAM Journal on Numerical Analysis 10, 1973.
"""

import dataclasses
import operator
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, linalg

from phaserjax.fitting.refine.chain_fit import ChainFit
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import MOST_KEPT, Outcome, Problem
from phaserjax.fitting.refine.segments import LENGTH
from phaserjax.fitting.search import regression
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.normal_equations import Rows
from phaserjax.fitting.solve.solver import Linearisation
from phaserjax.fitting.take import clock

_LEVEL_SAMPLES = 16  # A tremolo's gain is worked out this often, and interpolated.
_SLOPE_STEP = 0.01  # Of the output's level, for the slope of what comes after the pedal.


class ChainProblem(Problem):
    """The layout has the further groups "drives" and "tremolo"."""

    def estimate(self, outcome: Outcome) -> Estimate:
        chain = dataclasses.replace(self._chain(outcome.vector), cabinet=outcome.cabinet)
        return super().estimate(outcome).replace(chain=chain)

    def linearise(
        self, outcome: Outcome, free: np.ndarray, seconds: float, turn: int
    ) -> Linearisation:
        chosen, size = self._choose(seconds, turn), len(outcome.vector)
        chosen = chosen[:: -(-len(chosen) // MOST_KEPT)]
        self._start_from(outcome)
        self._target.recentre(outcome.vector[self._lag])
        shaped = self._shaped(outcome.vector, outcome.output[chosen], chosen)
        rows = list(self._chained_rows(outcome, free, chosen, shaped))
        energy, residual = self._energy(chosen), self._residual(outcome.vector, outcome.output)[0]
        if outcome.cabinet is None:
            residual_of = operator.attrgetter("residual")
            return normal_equations.build(rows, size, residual, energy, residual_of)
        inputs = shaped * self._target.mask[chosen]
        hessian, gradient = _through_cabinet(rows, inputs, outcome.cabinet, size)
        return Linearisation(
            hessian / energy,
            gradient(residual) / energy,
            lambda other: gradient(other.residual) / energy,
        )

    def _chained_rows(
        self, outcome: Outcome, free: np.ndarray, chosen: np.ndarray, shaped: np.ndarray
    ) -> Iterator[Rows]:
        """The Jacobian up to any cabinet. `shaped` is the signal there, in the chosen segments."""
        vector, output, index = outcome.vector, outcome.output[chosen], self.layout.index
        step = np.float32(_SLOPE_STEP * output.std() + 1e-12)
        up, down = (self._shaped(vector, output + d, chosen) for d in (step, -step))
        slopes = (up - down) / (2 * step)

        own = np.concatenate(
            [np.ravel(i) for g in ("drives", "tremolo") for i in index[g].values()]
            + [np.zeros(0, int)]
        )
        own, changes = own[free[own]], []
        for place in own:
            stepped, y = (
                vector + self.layout.step[place] * (np.arange(len(vector)) == place),
                output,
            )
            if place in index["drives"].get("drive_before", ()):
                y = self.output_for(outcome, self._input(stepped))[chosen]
            changes.append((self._shaped(stepped, y, chosen) - shaped) * self._target.mask[chosen])

        for i, rows in enumerate(self._rows(outcome, free, chosen)):
            columns = rows.signals[0]
            columns[:-2] *= slopes[i]
            if outcome.cabinet is not None:  # The target's own slopes are past the cabinet.
                slope = clock.derivative(shaped[i]) * self._target.mask[rows.first]
                columns[-2:] = self._target.slopes(rows.first, slope)
            yield Rows.of_stretch(
                rows.first,
                np.r_[rows.places, own],
                np.vstack([columns, *(change[i] for change in changes)]),
                np.r_[rows.factors[:, 0], 1 / self.layout.step[own]],
            )

    def _start_from(self, outcome: Outcome) -> None:
        """Later evaluations solve for the taps from this outcome's, and so more exactly."""
        chain = dataclasses.replace(self._chain(self.layout.start), cabinet=outcome.cabinet)
        self._like = self._like.replace(chain=chain)

    def _chain(self, vector: np.ndarray) -> ChainFit:
        chain = self._like.chain
        assert chain
        tremolo = chain.tremolo and chain.tremolo.updated(
            self.layout.values(vector, "tremolo"), self.window
        )
        return dataclasses.replace(chain, tremolo=tremolo, **self.layout.values(vector, "drives"))

    def _input(self, vector: np.ndarray) -> np.ndarray:
        drive = self._chain(vector).drive("drive_before")
        return drive.play(self._dry).astype(np.float32) if drive else self._dry

    def _shaped(self, vector: np.ndarray, output: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The pedal's `output` in the chosen segments, through the tremolo and the later drive."""
        chain = self._chain(vector)
        if chain.tremolo:
            n = (
                self.window.start
                + LENGTH * chosen[:, None]
                + np.arange(0, LENGTH + 1, _LEVEL_SAMPLES)
            )
            points = chain.tremolo.position(n.astype(float), self.window)[..., None]
            ramp = np.arange(_LEVEL_SAMPLES, dtype=np.float32) / _LEVEL_SAMPLES
            output = output * (points[:, :-1] + ramp * np.diff(points, axis=1)).reshape(
                output.shape
            )
        drive = chain.drive("drive_after")
        return (drive.play(output) if drive else output).astype(np.float32)

    def _residual(
        self, vector: np.ndarray, output: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        shaped = self._shaped(vector, output, np.arange(len(output)))
        if (taps := self._chain(vector).cabinet) is None:
            return super()._residual(vector, shaped)
        return regression.fit(shaped, self._target.at(vector[self._lag]), self._target.mask, taps)


def _through_cabinet(
    rows: list[Rows], inputs: np.ndarray, taps: np.ndarray, size: int
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """JᵀJ, and the function from a residual to Jᵀr, less what other taps would do as well.

    `inputs` is the cabinet's, in the rows' segments.
    """
    spectra, segments = regression.spectra_of(inputs), [own.first for own in rows]
    response = regression.response_of(taps, spectra)
    cross = np.zeros((len(response), size), np.complex128)

    def filtered(own: Rows, spectrum: np.ndarray) -> Rows:
        """Returns the rows through the cabinet as spectra, which have the same products by
        Parseval's theorem."""
        columns, scale = regression.spectra_of(own.signals[0]) * response, own.factors[:, 0]
        cross[:, own.places] += spectrum.conj()[:, None] * columns.T * scale
        flat = np.hstack([columns.real, columns.imag])
        return Rows.of_stretch(0, own.places, flat, scale / np.sqrt(LENGTH))

    silence = np.zeros((1, 2 * len(response)), np.float32)
    hessian = normal_equations.build(map(filtered, rows, spectra), size, silence).hessian
    coupling = regression.lags_of(cross, len(taps))
    normal = regression.normal_matrix(np.sum(np.abs(spectra) ** 2, axis=0), len(taps))
    projection = np.linalg.solve(linalg.toeplitz(normal), coupling)

    def gradient(residual: np.ndarray) -> np.ndarray:
        ahead, pulled_back = regression.with_next(residual)[segments], np.zeros_like(residual)
        pulled_back[segments] = fft.irfft(ahead * response.conj())[:, :LENGTH]
        by_taps = regression.lags_of(np.sum(spectra.conj() * ahead, axis=0), len(taps))
        return normal_equations.gradient_of(rows, size, pulled_back) - by_taps @ projection

    return hessian - coupling.T @ projection, gradient
