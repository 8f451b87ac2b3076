"""Chooses the terms of a law: which pots a quantity follows, and along what taper."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.capture import dials as dial_facts
from phaserjax.fitting.capture.joint import Law, design_of
from phaserjax.fitting.select import penalties
from phaserjax.model.controls.pots import Dial

Powers = tuple[tuple[int, ...], ...]
_MOST_DEGREE, _MOST_VECTOR_DEGREE, _MOST_POTS_A_LAW = 4, 2, 3
_RANK_TOLERANCE = 2e-3  # Of a design's largest singular value. The takes cannot tell less apart.
_TIE = 0.01  # Of the score: what a link must gain over the usual one.


class Recorded(NamedTuple):
    """The dials, and their values in each take: (takes, dials)."""

    dials: Sequence[Dial]
    settings: np.ndarray

    @property
    def constant(self) -> Powers:
        return ((0,) * len(self.dials),)

    def design(self, powers: Powers) -> np.ndarray:
        return design_of(self.dials, powers, self.settings)

    def most_degree(self, k: int, limit: int) -> int:
        """A switch has one degree, which is all of its positions."""
        dial = self.dials[k]
        return (
            1 if dial.positions else min(dial_facts.distinct(dial, self.settings[:, k]) - 1, limit)
        )

    def terms(self, degrees: dict[int, int]) -> Powers:
        """Returns the terms in which just these dials have these degrees."""
        choices = [
            range(1, len(dial.positions))
            if dial.positions and k in degrees
            else [degrees.get(k, 0)]
            for k, dial in enumerate(self.dials)
        ]
        return tuple(itertools.product(*choices))

    def parts(self, powers: Powers) -> tuple[str, ...]:
        """A law's entries in the table of penalties."""
        parts = []
        for term in powers[1:]:
            (k, power), *others = ((k, p) for k, p in enumerate(term) if p)
            is_curve = power > 1 and not self.dials[k].positions
            parts.append(
                "product of two pots"
                if others
                else "curve in a taper"
                if is_curve
                else "pot in a law"
            )
        return tuple(parts)


class Choice(NamedTuple):
    score: float
    law: Law


def is_determined(design: np.ndarray) -> bool:
    """Whether the takes tell all of a law's terms apart."""
    sizes = np.linalg.svd(design, compute_uv=False)
    return len(sizes) == design.shape[1] and bool(sizes[-1] > _RANK_TOLERANCE * sizes[0])


def choose(
    recorded: Recorded,
    values: np.ndarray,
    precisions: np.ndarray,
    errors: np.ndarray,
    *,
    prefers_log: bool,
) -> Choice:
    """The law with the best score, among all of a few terms.

    Args:
        values: The quantity in each take, where that is free: (takes, size).
        precisions: A take's error rises by d·precision·d if the quantity is off by d.
        errors: Each take's error at `values`, floor included.
    """
    count, size = values.shape
    links = [False, True] if size == 1 and values.min() > 0 else [False]
    choices = []
    for powers in term_sets(recorded, _MOST_DEGREE if size == 1 else _MOST_VECTOR_DEGREE):
        if len(powers) > count or not is_determined(design := recorded.design(powers)):
            continue
        # With nearly a term for each take any law fits, so each term must then gain more.
        penalty = penalties.penalty(recorded.parts(powers)) * max(
            count / (count - len(powers) + 2), 1
        )
        for is_log in links:
            linked = np.log(values) if is_log else values
            weights = precisions * (values[..., None] ** 2 if is_log else 1) / errors[:, None, None]
            normal = np.einsum("ia,ib,ijk->ajbk", design, design, weights).reshape(
                size * len(powers), -1
            )
            moments = np.einsum("ia,ijk,ik->aj", design, weights, linked).ravel()
            law = Law(powers, design, np.linalg.lstsq(normal, moments)[0].reshape(-1, size), is_log)
            misses = law.values() - values
            excess = np.maximum(np.einsum("ij,ijk,ik->i", misses, precisions, misses), 0)
            score = np.sum(np.log1p(excess / errors)) + penalty + _TIE * (is_log != prefers_log)
            choices.append(Choice(float(score), law))
    return min(choices, key=lambda choice: choice.score)


def further_terms(recorded: Recorded, law: Law) -> Iterator[tuple[str, Powers]]:
    """Each way to give a law one more degree of one pot, or a product of two, and its name."""
    assert law.powers
    limit = _MOST_DEGREE if law.coefficients.shape[1] == 1 else _MOST_VECTOR_DEGREE
    names, active = [dial.name for dial in recorded.dials], []
    for k, name in enumerate(names):
        degree = 1
        while recorded.terms({k: degree})[0] in law.powers and degree <= recorded.most_degree(
            k, limit
        ):
            degree += 1
        active += [k] * (degree > 1)
        if degree <= recorded.most_degree(k, limit):
            yield (
                (name if degree == 1 else f"{name} to the power {degree}"),
                recorded.terms({k: degree}),
            )
    for a, b in itertools.combinations(active, 2):
        if (product := recorded.terms({a: 1, b: 1}))[0] not in law.powers:
            yield f"{names[a]} times {names[b]}", product
    # A switch may give a pot another taper, in which no one term is of any use alone.
    for pot, switch in itertools.permutations(range(len(names)), 2):
        if recorded.dials[switch].positions and not recorded.dials[pot].positions:
            terms = recorded.terms({switch: 1})
            for degree in range(1, 1 + recorded.most_degree(pot, limit)):
                terms += recorded.terms({pot: degree}) + recorded.terms({pot: degree, switch: 1})
                if missing := tuple(term for term in terms if term not in law.powers):
                    words = f"a taper of degree {degree} in {names[pot]} for each {names[switch]}"
                    yield words, missing


def term_sets(recorded: Recorded, limit: int) -> Iterator[Powers]:
    """The simplest terms come first in each."""
    for count in range(_MOST_POTS_A_LAW + 1):
        for active in itertools.combinations(range(len(recorded.dials)), count):
            pairs = [recorded.terms({a: 1, b: 1}) for a, b in itertools.combinations(active, 2)]
            products = dict.fromkeys([(), *pairs, sum(pairs, ())])
            for degrees in itertools.product(
                *(range(1, 1 + recorded.most_degree(k, limit)) for k in active)
            ):
                singles = sorted(
                    (d, k) for k, most in zip(active, degrees) for d in range(1, most + 1)
                )
                powers = sum((recorded.terms({k: d}) for d, k in singles), recorded.constant)
                yield from (powers + product for product in products)
