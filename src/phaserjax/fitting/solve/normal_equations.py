"""Builds JᵀJ and Jᵀr from the rows of a Jacobian. Every least-squares problem here uses it.

A Jacobian of audio is far too large to hold: a minute has millions of rows, and a drifting LFO adds
hundreds of columns. But in any short stretch each column is one of a few signals, times a number.
So a problem gives only those signals and numbers, and products are taken stretch by stretch.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.fitting.solve.solver import Linearisation


class Rows(NamedTuple):
    """A Jacobian's rows in some consecutive stretches of the residual. In stretch b, column j is
    `signals[b, owners[j]]` times `factors[j, b]`, and is the derivative by parameter `places[j]`.

    Attributes:
        first: The number of the first stretch.
        signals: (stretches, signals, samples).
        owners: In rising order. None if each signal is one column.
        gram: JᵀJ of these rows, (columns, columns).
    """

    first: int
    places: np.ndarray
    signals: np.ndarray
    factors: np.ndarray
    owners: np.ndarray | None
    gram: np.ndarray

    @classmethod
    def of(
        cls,
        first: int,
        places: np.ndarray,
        signals: np.ndarray,
        factors: np.ndarray,
        owners: np.ndarray | None = None,
    ) -> "Rows":
        grams = (signals @ signals.swapaxes(1, 2)).astype(float)
        if owners is None:
            gram = np.sum(grams * factors.T[:, None, :] * factors.T[:, :, None], axis=0)
        else:
            each = range(signals.shape[1])
            gram = np.concatenate(
                [factors[owners == i] @ (grams[:, i, owners] * factors.T) for i in each]
            )
        return cls(first, places, signals, factors, owners, gram)

    @classmethod
    def of_stretch(
        cls, number: int, places: np.ndarray, columns: np.ndarray, scale: np.ndarray
    ) -> "Rows":
        """Builds the rows from one stretch's `columns`, (columns, samples), each times its
        `scale`."""
        return cls.of(number, places, columns[None], scale[:, None])

    def part(self, start: int, stop: int | None) -> "Rows":
        """Returns the rows of some of its stretches."""
        signals, factors = self.signals[start:stop], self.factors[:, start:stop]
        return Rows.of(self.first + start, self.places, signals, factors, self.owners)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        """Jᵀr of these rows, for the whole residual, (stretches, samples)."""
        own = residual[self.first : self.first + len(self.signals)]
        products = (self.signals @ own[:, :, None])[:, :, 0].T
        return np.sum(
            self.factors * (products if self.owners is None else products[self.owners]), 1
        )


def build(
    rows: Iterable[Rows],
    size: int,
    residual: np.ndarray,
    energy: float = 1.0,
    residual_of: Callable[[Any], np.ndarray] | None = None,
) -> Linearisation:
    """The normal equations of |residual|² / `energy`, in `size` parameters.

    Args:
        residual: By stretch.
        residual_of: Gives another point's. With it the rows are kept, so that they serve for the
            solver's corrections too. Without it each is dropped once it has been added.
    """
    hessian, gradient, kept = np.zeros((size, size)), np.zeros(size), []
    for own in rows:
        cells = size * own.places[:, None] + own.places  # NumPy is quick with one index alone.
        np.add.at(hessian.ravel(), cells.ravel(), own.gram.ravel())
        np.add.at(gradient, own.places, own.gradient(residual))
        kept += [own] if residual_of else []

    def gradient_at(point: Any) -> np.ndarray:
        assert residual_of
        return gradient_of(kept, size, residual_of(point)) / energy

    return Linearisation(hessian / energy, gradient / energy, gradient_at if kept else None)


def gradient_of(rows: Iterable[Rows], size: int, residual: np.ndarray) -> np.ndarray:
    """Jᵀr, for a residual by stretch."""
    gradient = np.zeros(size)
    for own in rows:
        np.add.at(gradient, own.places, own.gradient(residual))
    return gradient


def dense(
    columns: np.ndarray, residual: np.ndarray, energy: float = 1.0, *, keeps: bool = False
) -> Linearisation:
    """`build` for a Jacobian that is held whole, (parameters, samples). If it `keeps` that, each
    point must have a `residual`."""
    size = len(columns)
    rows = Rows.of_stretch(0, np.arange(size), columns, np.ones(size))
    return build(
        [rows], size, residual[None], energy, (lambda p: p.residual[None]) if keeps else None
    )


def together(
    own: Sequence[Linearisation],
    maps: Sequence[np.ndarray],
    weights: Iterable[float],
    points_of: Callable[[Any], Sequence[Any]] | None = None,
) -> Linearisation:
    """Returns the normal equations of a weighted sum of problems, such as one for each take.

    Args:
        own: Each problem's, in its own parameters.
        maps: For each, the derivative of its own parameters by those of the whole. That says which
            are shared, which are private, and which follow a law.
        points_of: Gives each problem's point, from one of the whole; as `build`'s `residual_of`.
    """
    each = list(zip(weights, maps, own))

    def gradient_at(point: Any) -> np.ndarray:
        assert points_of
        gradients = [x.gradient_at(p) for x, p in zip(own, points_of(point)) if x.gradient_at]
        return np.sum([w * g @ m for (w, m, _), g in zip(each, gradients, strict=True)], 0)

    hessian = functools.reduce(np.add, (w * m.T @ x.hessian @ m for w, m, x in each))
    gradient = np.sum([w * x.gradient @ m for w, m, x in each], 0)
    return Linearisation(hessian, gradient, gradient_at if points_of else None)
