"""A core's part in the selection loop: its search, and the changes that it proposes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.refine.descent import AudioProblem
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Problem
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources.source import FitSource, Track
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import NetworkParams
from phaserjax.model.pedal import Pedal


class Guess(NamedTuple):
    """A circuit, and the track that its control seems to take."""

    label: str
    core: CoreFit
    network: NetworkParams
    gain: float
    clock: Clock
    track: Track

    def driven_by(self, sources: tuple[FitSource, ...]) -> Estimate:
        return Estimate(self.core, self.network, sources, self.gain, self.clock)


class Search(NamedTuple):
    """What one core made of the samples in `refiner.span`, with its control free at each moment.

    Attributes:
        unexplained: The share of the wet side's variance, whitened, that the best guess leaves.
        guesses: The likeliest first.
        seems_periodic: False if the track is known to be no LFO's.
        starts: Gives the core's first moves, with bounds no lower than its argument. By default
            they are the guesses, with the sources that explain their tracks.
    """

    refiner: Refiner
    unexplained: float
    guesses: list[Guess]
    seems_periodic: bool = True
    starts: Callable[[float], Iterable[Move]] | None = None


def by_lanes(take: Take, span: tuple[int, int], estimate: Estimate) -> Problem:
    """The usual problem, which needs nothing from a core but its kernel's step."""
    if not estimate.chain:
        return Problem(take, span, estimate)
    from phaserjax.fitting.refine.chain_problem import ChainProblem  # SciPy is slow to import.

    return ChainProblem(take, span, estimate)


class Channel(NamedTuple):
    """A model, a take on its clock, and its LFOs' wander there; None if they are steady."""

    model: Pedal
    take: Take
    wander: np.ndarray | None


class Strategy(NamedTuple):
    """
    Attributes:
        search: A quick look at a take. It gives None if the core is reached from other cores' fits.
        propose: Gives the moves from a candidate. It is shown the candidates of every core.
        normalise: Settles what the audio leaves open in its own winner, before that is pruned.
        problem: Makes the least-squares problem from a take, a span of it and an estimate.
        lock: Locks a model roughly by evidence of its own, if no one track describes its core.
        stereo: Gives stereo fits of this core, from the left channel's fit of any core, the right
            channel, and a function that fits this core to one channel.
    """

    search: Callable[[Refiner], Search | None]
    propose: Callable[[Candidate], Iterable[Move]] = lambda candidate: ()
    normalise: Callable[[Candidate], Candidate] = lambda candidate: candidate
    problem: Callable[[Take, tuple[int, int], Estimate], AudioProblem] = by_lanes
    lock: Callable[[Any, Take], tuple[Pedal, Take]] | None = None
    stereo: Callable[[Channel, Take, Callable[[Take], Channel]], Iterable[Channel]] | None = None
