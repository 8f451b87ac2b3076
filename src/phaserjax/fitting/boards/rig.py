"""Parts in series on one take, which are fitted one at a time while the rest stand still.

That is backfitting: A. Buja, T. Hastie and R. Tibshirani, "Linear smoothers and additive models",
1989. A pedal is fitted by the usual search and refinement, on a take that is made for it:

- Its dry side has been through the earlier parts, and through the later ones that it nearly
  commutes with, as two slow sweeps do.
- Its wet side is its own output for that, plus what the whole rig leaves of the recording, taken
  back through the other later parts.

So that take is met exactly when the rig's error is 0, however little the parts commute.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from phaserjax.fitting.boards.fixed_parts import FixedPart, Task
from phaserjax.fitting.propose import extension
from phaserjax.fitting.refine.descent import DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.select import penalties
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock

Part = Estimate | FixedPart

# The start is not scored, for an echo or a room may still ring there from earlier playing.
_RINGING_SECONDS, _MOST_RINGING_SHARE = 1.0, 0.125
_STEPS = (DescentPhase(jacobian_seconds=2.9, most_steps=4, least_gain=0.05),)
_MOST_ROUNDS, _LEAST_GAIN = 8, 0.1
_ROUNDS_FORESEEN = 4  # A rig is given up if so many more at its pace would not reach the limit.


@dataclasses.dataclass(frozen=True, eq=False)
class Rig:
    """
    Attributes:
        members: In the order in which they play. A pedal is its `Estimate`, whose own clock is not
            used.
        refiner: Has the take, with the rig's clock, and the span that is fitted.
        searched: The places of the pedals that have been searched for with the rest known.
    """

    members: tuple[Part, ...]
    refiner: Refiner
    searched: tuple[int, ...] = ()

    @property
    def family(self) -> int:
        """Two pedals may gain too little at first, while an echo or a room is still missing."""
        return len(self.pedals)

    @functools.cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        part = self.refiner.take.part(*self.refiner.span)
        mask = part.valid()
        mask[: round(min(_RINGING_SECONDS * part.sample_rate, _MOST_RINGING_SHARE * len(mask)))] = 0
        return part.dry, part.aligned(), mask

    @property
    def wet(self) -> np.ndarray:
        return self._sides[1]

    @property
    def mask(self) -> np.ndarray:
        return self._sides[2]

    @functools.cached_property
    def signals(self) -> list[np.ndarray]:
        """Each member's input, and then the output."""
        signals = [self._sides[0]]
        for member in self.members:
            signals.append(self.play([member], signals[-1]))
        return signals

    @functools.cached_property
    def residual(self) -> np.ndarray:
        return (self.wet - self.signals[-1]) * self.mask

    @functools.cached_property
    def esr(self) -> float:
        energy = np.sum((self.wet * self.mask) ** 2, dtype=float) + 1e-300
        return float(np.nan_to_num(np.sum(self.residual**2, dtype=float) / energy, nan=np.inf))

    @property
    def error(self) -> float:
        if any(pedal.is_free for pedal in self.pedals.values()):
            return penalties.expected_error(self.esr, penalties.UNPREDICTED_ESR)
        return self.esr

    @property
    def expected_error(self) -> float:
        return self.error

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        fs = self.refiner.take.sample_rate
        own = (m.parts(fs) if isinstance(m, Estimate) else (m.kind,) for m in self.members)
        return (*(name for names in own for name in names), *["pedal"] * (len(self.pedals) - 1))

    @property
    def pedals(self) -> dict[int, Estimate]:
        """The swept pedals, by their places."""
        return {i: member for i, member in enumerate(self.members) if isinstance(member, Estimate)}

    def place_of(self, *kinds: str) -> int | None:
        """Returns the place of the fixed part of one of these kinds, if there is one."""
        found = (i for i, m in enumerate(self.members) if getattr(m, "kind", None) in kinds)
        return next(found, None)

    def play(self, members: Sequence[Part], x: np.ndarray) -> np.ndarray:
        fs, start = self.refiner.take.sample_rate, self.refiner.span[0]
        self.refiner.ledger.spent += len(members)
        for member in members:
            x = (
                extension.play(member, fs, x, start)
                if isinstance(member, Estimate)
                else member.play(x)
            )
        return x

    def with_members(self, *members: Part) -> Self:
        searched = self.searched if len(members) == len(self.members) else ()
        return dataclasses.replace(self, members=members, searched=searched)

    def with_member(self, place: int, member: Part) -> Self:
        """A pedal brings its clock, for it was fitted on a take with the rig's."""
        rig = self.with_members(*self.members[:place], member, *self.members[place + 1 :])
        return rig.with_clock(member.clock) if isinstance(member, Estimate) else rig

    def with_clock(self, own: Clock) -> Self:
        refiner = self.refiner.replace(take=self.refiner.take._replace(clock=own))
        return dataclasses.replace(self, refiner=refiner)

    def alone(self, place: int) -> tuple[Refiner, Estimate]:
        """The take that is made for the pedal at a place, and that pedal on its clock."""
        pedal, later = self.pedals[place], self.members[place + 1 :]
        count = 0
        while count < len(later) and self._commute(pedal, later[count]):
            count += 1
        change = self.residual
        for i in reversed(range(place + 1 + count, len(self.members))):
            change = self._pulled_back(i, change)
        dry = self.play(later[:count], self.signals[place])
        own = self.play([pedal], dry) if count else self.signals[place + 1]
        take = self.refiner.take
        return self.made_of(dry, own + change), pedal.replace(clock=take.clock)

    def made_of(self, dry: np.ndarray, wet: np.ndarray) -> Refiner:
        """Returns a refiner for a take like the recording, but with these sides in its span, once
        it is aligned."""
        take, (start, stop) = self.refiner.take, self.refiner.span
        sides = np.zeros((2, stop), np.float32)
        sides[0, start:], sides[1, start:] = dry, wet - self.wet
        added = clock.read(sides[1], take.clock.inverse(), len(take.wet))
        is_live = np.r_[np.zeros(start, bool), self.mask]
        made = take._replace(dry=sides[0], wet=take.wet + added, dry_live=is_live, wet_offset=0.0)
        return self.refiner.replace(take=made)

    def refitted(self, place: int) -> "Rig":
        """Returns the rig with one member fitted anew, if that is better."""
        member = self.members[place]
        if isinstance(member, Estimate):
            refiner, start = self.alone(place)
            member = refiner.start(start).run(_STEPS).estimate
        else:
            later = functools.partial(self.play, self.members[place + 1 :])
            member, plays = member.refitted(Task(self.signals[place], later, self.wet, self.mask))
            self.refiner.ledger.spent += plays
        return min(self, self.with_member(place, member), key=lambda rig: rig.esr)

    def settled(self, limit: float = np.inf) -> "Rig":
        """Returns the rig with each member refitted in turn, until that gains little, or too little
        to bring the ESR under `limit`."""
        rig: Rig = self
        for _ in range(_MOST_ROUNDS):
            before = rig.esr
            for place in reversed(range(len(rig.members))):
                rig = rig if rig.refiner.job.should_stop() else rig.refitted(place)
            pace = rig.esr / (before + 1e-300)
            is_done = pace > 1 - _LEAST_GAIN or rig.esr < penalties.ERROR_FLOOR / 4
            if is_done or rig.esr * pace**_ROUNDS_FORESEEN > limit:
                break
        return rig

    def _is_linear(self, member: Part) -> bool:
        if isinstance(member, FixedPart):
            return member.IS_LINEAR
        return not member.model(self.refiner.take.sample_rate).responds_to_level

    def _commute(self, pedal: Estimate, later: Part) -> bool:
        """A repeat or a reflection comes when the sweep has moved on, so those do not."""
        is_prompt = isinstance(later, Estimate) or later.kind == "chain's cabinet"
        return is_prompt and self._is_linear(pedal) and self._is_linear(later)

    def _pulled_back(self, place: int, change: np.ndarray) -> np.ndarray:
        member, x, y = self.members[place], *self.signals[place : place + 2]
        if isinstance(member, FixedPart):
            return member.pulled_back(change, x)
        # Of a pedal only the mean gain is taken. With a dry path, that points the right way.
        return change * np.float32(x @ y / (y @ y + 1e-30))

    def to_json(self) -> dict[str, Any]:
        members = [
            m.to_json()
            if isinstance(m, Estimate)
            else [type(m).__name__, m.kind, m.numbers.tolist()]
            for m in self.members
        ]
        own = list(map(float, self.refiner.take.clock))
        return {"members": members, "clock": own, "searched": list(self.searched)}

    def from_json(self, document: dict[str, Any]) -> "Rig":
        """Another rig on the same take."""
        kinds, fs = (
            {k.__name__: k for k in FixedPart.__subclasses__()},
            self.refiner.take.sample_rate,
        )
        members = (
            Estimate.from_json(m) if isinstance(m, dict) else kinds[m[0]](m[1], np.array(m[2]), fs)
            for m in document["members"]
        )
        rig = Rig(tuple(members), self.refiner, tuple(document["searched"]))
        return rig.with_clock(Clock(*document["clock"]))
