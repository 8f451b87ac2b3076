"""Locks a known model on to takes exactly, and refines any of its other numbers along with that.

It is one least-squares problem for a pedal, a board or a graph, and for one take or several.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.fitting.locking import phase_drift
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock, LockProblem, Score
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.search import spectra
from phaserjax.fitting.select.penalties import ERROR_FLOOR, PENALTIES
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.fitting.sources import lfo
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.graph import node
from phaserjax.model.graph.signal_sources import Curve, Lfo
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal

_MOST_STEPS, _LEAST_GAIN = 20, 0.001
# With a model's numbers free, a step is dear. So it stops sooner, but may start far off.
_MOST_FREE_STEPS, _LEAST_FREE_GAIN, _LEAST_ESR = 40, 0.01, 1e-9
_GRAPH_KNOTS = 3  # As many as a delay line needs, which a graph may have.
_ROUNDING_FACTOR, _ROUNDING_ESR = 1.03, 1e-7  # What a latency of whole samples may add.


class Point(NamedTuple):
    vector: np.ndarray
    error: float
    scores: list[Score]


class Together:
    """Takes that share a model's `freedoms`, and each have their own timing. The error is their ESR
    as one.

    Args:
        shares_rate: Whether they share the first LFO's rate too, as takes must that are too short
            to tell it.
        shares_timing: Whether they share all of it, as two channels of one take do.

    Attributes:
        maps: For each take, the matrix from the whole vector to its own problem's.
        shared: Where the `freedoms` are in the whole vector.
    """

    def __init__(
        self,
        starts: Sequence[Lock],
        engine: str,
        freedoms: Freedoms | None = None,
        *,
        has_free_gain: bool = True,
        shares_rate: bool = False,
        shares_timing: bool = False,
    ) -> None:
        self.problems = [LockProblem(own, engine, freedoms, has_free_gain) for own in starts]
        timing = {str(i): own.timing_parameter() for i, own in enumerate(self.problems)}
        model = {"numbers": freedoms.parameter() if freedoms else Parameter(np.zeros(0))}
        self.layout = Layout({"timing": timing, "model": model})
        self.shared, places = self.layout.index["model"]["numbers"], self.layout.index["timing"]
        unit = np.eye(len(self.layout.start))
        self.maps = [unit[np.r_[own, self.shared]] for own in places.values()]
        self.maps = self.maps[:1] * len(starts) if shares_timing else self.maps
        row = LockProblem.FIRST_CYCLES
        for start, own in zip(starts[1:], self.maps[1:]) if shares_rate else ():
            own[row] = self.maps[0][row] * start.take.seconds / starts[0].take.seconds
        energies = np.array(
            [np.sum((s.take.aligned() * s.take.valid()) ** 2, dtype=float) for s in starts]
        )
        self.weights, self._has_freedoms = (
            (energies + 1e-300) / np.sum(energies + 1e-300),
            bool(freedoms),
        )

    def evaluate(self, vector: np.ndarray) -> Point:
        scores = [own.evaluate(m @ vector) for own, m in zip(self.problems, self.maps)]
        return Point(vector, float(self.weights @ [score.error for score in scores]), scores)

    def linearise(self, point: Point) -> Linearisation:
        each = [own.jacobian(s).linearise(s) for own, s in zip(self.problems, point.scores)]
        scores_of = operator.attrgetter("scores") if self._has_freedoms else None
        return normal_equations.together(each, self.maps, self.weights, scores_of)


def refine(
    start: Lock,
    engine: str,
    freedoms: Freedoms | None = None,
    goes_on: Callable[[float], bool] = lambda _: True,
    *,
    has_free_gain: bool = True,
) -> Lock:
    """`refine_together` for one take."""
    return refine_together([start], engine, freedoms, goes_on, has_free_gain=has_free_gain)[0]


def refine_together(
    starts: Sequence[Lock],
    engine: str,
    freedoms: Freedoms | None = None,
    goes_on: Callable[[float], bool] = lambda _: True,
    **options: bool,
) -> list[Lock]:
    """Moves each LFO's phase, rate and any wander; and the latency, and any drift.

    Args:
        freedoms: The model's other numbers that move. With none, the input gain of a model that
            responds to its level does.
        goes_on: Is told the ESR before each step and at the end, and says whether to go on.
        options: `shares_rate` and `shares_timing`, as for `Together`; and `has_free_gain`, whether
            the output is scored at its best gain and polarity, or as it is.
    """
    together = Together(starts, engine, freedoms, **options)
    solver = Solver(together.layout, together.evaluate, PRIOR)
    most_steps, least_gain = _MOST_FREE_STEPS, _LEAST_FREE_GAIN
    if not freedoms:
        most_steps, least_gain = _MOST_STEPS, _LEAST_GAIN
        solver.lower_damping()
    slow_steps = 0
    while goes_on(before := solver.point.error) and most_steps and before > _LEAST_ESR:
        if slow_steps > bool(freedoms):
            break
        solver.step(together.linearise(solver.point))
        is_slow, most_steps = solver.point.error >= (1 - least_gain) * before, most_steps - 1
        slow_steps = slow_steps + 1 if is_slow else 0
    return list(map(_rounded, together.problems, solver.point.scores))


def _rounded(problem: LockProblem, score: Score) -> Lock:
    """Returns the lock with a latency of whole samples, if that is as good."""
    now = score.lock
    if not now.take.clock.drift:
        rounded = now._replace(
            take=now.take._replace(clock=Clock(float(round(now.take.clock.latency))))
        )
        if problem.score(rounded).error < _ROUNDING_FACTOR * score.error + _ROUNDING_ESR:
            return rounded
    return now


def with_knots(steady: Lock) -> Lock:
    """Ready to follow wander, from a rough look at it if the model is one pedal."""
    model, fs, span = steady.model, steady.take.sample_rate, (0, len(steady.take.dry))
    lay = functools.partial(lfo.lay_knots, span=span, sample_rate=fs)
    knots = [
        lay(rate_hz, density=_knots_for(part))
        for part in node.find(model)
        for rate_hz, _ in part.own_lfos()
    ]
    still = steady._replace(wanders=tuple((k, np.zeros(len(k))) for k in knots))
    if not (isinstance(model, Pedal) and model.has_lfo):
        return still
    rough = phase_drift.follow(model, steady.take)
    moved = steady._replace(wanders=tuple((k, np.interp(k, *w)) for k, w in zip(knots, rough)))
    return min(still, moved, key=lambda start: error_of(start, "samples"))


def _knots_for(part: Any) -> int:
    return (
        registry.fitter_class(part.CORE).WANDER_KNOTS if isinstance(part, Pedal) else _GRAPH_KNOTS
    )


def if_it_wanders(steady: Lock, finish: Callable[[Lock], Lock] | None = None) -> Lock:
    """Returns the lock with the LFOs' wander followed, if that gains what wander costs in any other
    fit. Only then is it given to `finish`."""
    if not steady.model.lfos() or (error := error_of(steady, "samples")) < ERROR_FLOOR:
        return steady
    followed = refine(with_knots(steady), "samples")._replace(input_gain=1.0)
    if PENALTIES["close wander"] * error_of(followed, "samples") >= error:
        return steady
    return at_best_steady(
        (finish(followed) if finish else followed)._replace(input_gain=1.0), steady
    )


def at_best_steady(followed: Lock, known: Lock | None = None) -> Lock:
    """The same sound, from a model that does as well as it can once the wander is taken away.

    A wander's trend counts silence like playing, so the steady LFOs that it leaves may be far from
    the best. `known` is a steady lock whose LFOs may be nearer.
    """
    if not followed.wanders:
        return followed
    bare, fs = followed._replace(wanders=()), followed.take.sample_rate
    starts = [bare, *([known.with_model(bare.model)._replace(take=bare.take)] if known else [])]
    error = functools.partial(error_of, engine="samples")
    best = refine(min(starts, key=error), "samples")
    model, wanders = followed.model, []
    for number, (knots, wander) in enumerate(followed.wanders):
        model = model.with_lfo(number, *best.model.lfos()[number])
        faster_hz, ahead = np.subtract(followed.model.lfos()[number], model.lfos()[number])
        wander = wander + ahead + faster_hz * knots / fs
        wanders.append((knots, wander - np.round(wander.mean())))
    moved = followed._replace(model=model, wanders=tuple(wanders))
    return moved if error(moved._replace(wanders=())) < error(bare) else followed


def error_of(now: Lock, engine: str) -> float:
    """Returns a lock's ESR at the best gain."""
    return LockProblem(now, engine).score(now).error


def best_gain(now: Lock, engine: str) -> float:
    return LockProblem(now, engine).score(now).gain


def part_for(model: Any, take: Take, seconds: float) -> tuple[int, int]:
    """A stretch so long, from whose first sample the model can be played as `started_at` it: that
    with the most playing, or the take's first if the model has a curve or a rate that moves."""
    start, stop = spectra.richest_part(take, seconds)
    return (start, stop) if can_start_anywhere(model) else (0, stop)


def can_start_anywhere(model: Any) -> bool:
    moving = (lfo for lfo in node.find(model, Lfo) if not lfo.own_lfos())
    return not (node.find(model, Curve) or any(moving))


def started_at(model: Any, seconds: float) -> Any:
    """The model whose first sample is the given one's at that time."""
    for number, (rate_hz, phase) in enumerate(model.lfos()):
        model = model.with_lfo(number, rate_hz, phase + rate_hz * seconds)
    return model
