"""Listens for one kind of pedal, or for a user's own model, in one stretch of a wet side.

The seeds of the search find a fast sweep, and a track through the bends finds a slow one. The best
of both are refined on many more bends.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting.locking import constraints, freedoms
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import evolution, free_waves, ranges, repeats
from phaserjax.fitting.seeking.evolution import Evolution
from phaserjax.fitting.seeking.space import Space
from phaserjax.fitting.wet_only import blind_lock, following, kinds, tables
from phaserjax.fitting.wet_only.bends import Bends, WetSide
from phaserjax.fitting.wet_only.following import Guess
from phaserjax.fitting.wet_only.kinds import Kind
from phaserjax.fitting.wet_only.matching import ROUGH, Matcher
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.pedal import Pedal


class Effort(NamedTuple):
    """How many teams search, how many tracks of each scale give guesses, and how many of all the
    guesses are refined."""

    teams: int
    tracks: int
    refined: int


BRIEF, THOROUGH = Effort(1, 2, 2), Effort(3, 5, 8)
_FIRST_STEPS = 4


class Listener:
    """
    Args:
        kind: That which the `model` is a graph of, if it is not the user's.
        seconds: The length of every stretch that it is given.
    """

    def __init__(
        self, model: Block, limits: Constraints, kind: Kind | None, seconds: float, cfg: Config
    ) -> None:
        self.kind, self.limits, self._model = kind, limits, model
        self._seconds, self._cfg = seconds, cfg
        self._space = Space(model, limits, cfg.sample_rate, seconds, hears_tone=False)
        self._evolution = Evolution(self._space, WetSide(None), cfg, Job())

    @classmethod
    def of(cls, kind: Kind, seconds: float, cfg: Config) -> "Listener":
        graph = kind.graph(kind.sweep, tables.Mix())
        limits = Constraints.of(graph, kind.hold, kind.ranges)
        return cls(limits.applied(graph), limits, kind, seconds, cfg)

    def heard(self, bends: Bends, matcher: Matcher, effort: Effort, job: Job) -> list[Any]:
        """Searches the bends, and returns the answers, the best first. Their LFOs are `RoughLfo`s,
        where they may be."""
        self._evolution.evidence, self._evolution.job = WetSide(bends), job
        seeds = self._cfg.seeds if effort is THOROUGH else None
        sizes = evolution.teams_of(seeds) if seeds else (effort.teams, evolution.TEAM)
        teams = self._evolution.run(self.kind.effect if self.kind else "start", 0, *sizes)
        guesses = [self._space.rough_model_at(team.vector.astype(float)) for team in teams]
        guesses += self._followed(bends, effort.tracks)
        if not self.kind and blind_lock.can_lock(self._model, self._cfg.sample_rate):
            given = free_waves.roughened(self._model, self.limits)
            guesses += map(self._within_rates, blind_lock.guesses(given, matcher))
        # A guess that is a little wrong loses to no effect, but is still like what is heard.
        by_gain = sorted(guesses, key=lambda own: -matcher.gain(own, ROUGH))
        by_likeness = sorted(guesses, key=lambda own: -matcher.likeness(own))
        in_turn = {id(own): own for pair in zip(by_gain, by_likeness) for own in pair}
        first = [
            self._refined(own, matcher, ROUGH, _FIRST_STEPS, held_roles=("level",))
            for own in list(in_turn.values())[: effort.refined]
        ]
        first = [self._refined(own, matcher, ROUGH, _FIRST_STEPS) for own in first]
        first.sort(key=lambda own: -matcher.gain(own, ROUGH))
        best = [self._refined(own, matcher, ROUGH) for own in first[: 1 + effort.refined // 4]]
        best = [self._refined(own, matcher) for own in best]
        return sorted(filter(self._is_playable, best), key=lambda own: -matcher.gain(own))

    def _refined(
        self, model: Block, matcher: Matcher, *settings: Any, held_roles: tuple[str, ...] = ()
    ) -> Block:
        """Only the numbers of the search move, for the loss is deaf to the others."""
        searched = {
            number.name
            for number in self._space.numbers
            if number.role not in ("count", *held_roles)
        }
        searched |= {name for own in node.find(model, Pedal) for name in _pedal_numbers(model, own)}
        free = searched - self.limits.held | (constraints.timing_names(model) - self.limits.held)
        held = [name for name in model.parameters() if name not in free]
        spans = {own.name: (own.low, own.high) for own in self._space.numbers if not own.is_knob}
        return matcher.refined(model, held, spans | dict(self.limits.ranges), *settings)

    def _is_playable(self, model: Block) -> bool:
        plain = repeats.expanded(free_waves.settled(model, self.limits))
        return freedoms.is_playable(plain, self._cfg.sample_rate)

    def _followed(self, bends: Bends, count: int) -> Iterator[Block]:
        """Guesses from the best tracks. A user's graph gets those of the kind that it is like."""
        like = self.kind or _kind_like(self._model, self._space.numbers)
        for tables_of in like.tables if like else ():
            every = tables_of(bends, self._seconds)
            for _, group in itertools.groupby(every, lambda own: own.block_seconds):
                found = following.guesses(list(group), count)[: 3 * count]
                yield from (self._at(guess, like) for guess in found if like)

    def _at(self, guess: Guess, like: Kind) -> Block:
        """The model with the guess's numbers, as far as the user allows."""
        model, lfo = like.graph(like.sweep, guess.circuit) if self.kind else self._model, guess.lfo
        model = free_waves.roughened(model, self.limits)
        ((key, name),), own = constraints.lfo_names(model).items(), node.find(model, Lfo)[0]
        found = {field: vars(lfo)[field] for field in ("rounding", "bow", "rise")}
        found |= {"low": like.control(lfo.low), "high": like.control(lfo.high)}
        fields = {
            field: value
            for field, value in found.items()
            if field in vars(own) and constraints.joined(name, field) not in self.limits.held
        }
        model = self.limits.applied(node.with_changes(model, {key: fields}))
        return self._within_rates(model.with_lfo(0, lfo.rate_hz, lfo.phase))

    def _within_rates(self, model: Block) -> Block:
        for number, ((rate_hz, phase), span) in enumerate(zip(model.lfos(), self._space.rates_hz)):
            model = model.with_lfo(number, np.clip(rate_hz, *span), phase)
        return model


def _pedal_numbers(model: Block, pedal: Pedal) -> list[str]:
    """The names of what its searched knobs move."""
    name = constraints.pedal_names(model)[id(pedal)]
    return [constraints.joined(name, field) for field in (pedal.SWEEP, "mix", "feedback")]


def _kind_like(model: Block, numbers: list[ranges.Number]) -> Kind | None:
    """Returns the nearest kind for a graph whose one LFO is a delay or a break frequency, and has
    numbers for its ends."""
    ends = [own.name for own in numbers if own.other_end]
    if len(ends) != 1 or len(model.lfos()) != 1 or len(node.find(model, Lfo)) != 1:
        return None
    fields = {"delay_ms.high": kinds.LINE, "break_hz.high": kinds.PHASER}
    return next((kind for field, kind in fields.items() if ends[0].endswith(field)), None)
