"""The proposals that put one more thing in series with a pedal, or change what is there."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from phaserjax import limits, registry
from phaserjax.fitting.boards import long_response
from phaserjax.fitting.boards.fixed_parts import DrivePart, EchoPart, FixedPart, ResponsePart
from phaserjax.fitting.boards.rig import Part, Rig
from phaserjax.fitting.outcome import marks
from phaserjax.fitting.propose import chains, starts, sweeps
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.core_fit import ManyControlsFit
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import evidence, fixed, spectra
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Diagnostic, Move, Proposal, Selection, score_of
from phaserjax.model.parameters import NetworkParams

# The bounds on the ESR of a board with one more part, and of one with two pedals.
BOARD_BOUND, _PAIR_BOUND = 1e-3, 3.5e-3
SECOND_PEDAL, _OTHER_FIRST, _AGAIN = "a second pedal", "another first pedal", "searched for again"
_EXACT_ESR = 1e-5  # A board that leaves less has nothing for a new search to find.
_PLAIN_PAIR = ("all-pass cascade", "delay line")  # The penalties of a likely board.
_SEARCH_BOUND_SHARE = 0.01  # Of the ESR, for a pedal that was found while the rest was not known.
_EVIDENCE_POWER = 4  # As for a `Candidate`.
_HELD_OUT_SHARE, _EVIDENCE_STEPS = 0.25, 15
_REPEAT_ESR = 0.05  # Playing differs from itself by far more, at any delay.
_MOST_TAPS_SHARE = 0.25  # Of the samples that are scored.
_GUESSING_RENDERS, _SEARCH_RENDERS = 1_200, 3_000
_MOST_TURNS, _LEAST_TURN_GAIN = 4, 1.3
_CLEAR_FACTOR = 3.0  # A part that gains so much more than it must is kept before any new search.
_LEAST_PART_GAIN = 1.1  # One that gains less did not hide the pedal.
# The order in which the fixed parts play. A pedal comes where None is.
_ORDER = ("chain's drive before", None, "chain's drive after", "chain's cabinet")
_ORDER += ("plain echo", "echo", "room")  # type: ignore[assignment]


def first_moves(
    rig: Rig, rivals: Sequence[Estimate], *, only_likely: bool
) -> Iterator[tuple[tuple, Move]]:
    """Where one pedal explains little, the one that was chosen may be no part of the board. So the
    closest fit is built on too, and the closest plain one, for voices can imitate an echo. So are
    any voices, which have had no chain.

    Args:
        rivals: The best fit of each core to the take, as one pedal alone.
        only_likely: Whether a chain is tried only around voices that are the closest fit.

    Yields:
        Each move, after what tells it from others: the parts that it starts from, and adds.
    """
    swept = sorted((rival for rival in rivals if not rival.is_free), key=lambda rival: rival.esr)
    chosen = rig.pedals[0]
    plain = [rival for rival in swept if not isinstance(rival.core, ManyControlsFit)]
    for number, rival in enumerate(swept, 1):
        own, whose = rig.with_member(0, rival), f" with rival {number}"
        is_chosen = type(rival.core) is type(chosen.core) and not chosen.is_free
        moves, signs = [], (rival is swept[0], isinstance(rival.core, ManyControlsFit))
        if rival in (swept[0], *plain[:1]) and not is_chosen:
            label = f"the late response{whose}"
            moves.append(_diagnostic(label, "plain echo", _late_response, own, whose))
        if all(signs) if only_likely else any(signs):
            moves += _chain(own.with_member(0, rival.replace(chain=None)), whose)
        yield from (((own.parts, move.parts), move) for move in moves)


def propose(rig: Rig) -> Iterator[Move]:
    if rig.error > BOARD_BOUND:
        if rig.place_of("room") is None:
            yield _diagnostic("the late response", "plain echo", _late_response, rig)
        if len(rig.pedals) == 1:
            yield _diagnostic(SECOND_PEDAL, "pedal", _two_pedals, rig)._replace(bound=_PAIR_BOUND)
        if len(rig.members) > 1:
            yield from _chain(rig)
    if len(rig.members) == 1:
        return
    for number, place in enumerate(rig.pedals, 1):
        if place not in rig.searched and rig.esr > _EXACT_ESR:
            search = functools.partial(_searched_again, rig, place)
            yield _proposal(f"pedal {number} {_AGAIN}", rig, _SEARCH_BOUND_SHARE, search)
        if isinstance(rig.pedals[place].core, ManyControlsFit):
            test = functools.partial(_plain_pedals, rig, place, number)
            yield Diagnostic(f"a plain pedal {number}", rig.esr, (), test)
    if len(rig.pedals) == 2:
        yield _settle("the other order", swapped(rig), 0.0)  # It is cheap, and so goes first.
    for place, member in enumerate(rig.members):
        if isinstance(member, FixedPart):
            yield from _simpler(rig, place, member)


def is_second_search(move: Move) -> bool:
    """Whether it looks for a pedal anew, which is dear."""
    return move.label.endswith((_OTHER_FIRST, _AGAIN))


def swapped(rig: Rig) -> Rig:
    """Returns the rig with its two pedals the other way round."""
    (i, first), (j, second) = rig.pedals.items()
    members = list(rig.members)
    members[i], members[j] = second, first
    return rig.with_members(*members)


def _proposal(label: str, like: Rig, share: float, make: Callable[[float], Rig]) -> Proposal:
    """Makes a proposal for a rig with the parts of `like`, which might leave this share of its
    error."""

    def attempt(limit: float) -> Rig:
        refiner = like.refiner

        def compute() -> dict:
            return {"rig": make(limit).to_json(), "spent": refiner.ledger.spent}

        kept = refiner.job.once(f"board{len(refiner.ledger.decisions)}.{label}", compute)
        refiner.ledger.spent = kept["spent"]
        return like.from_json(kept["rig"])

    return Proposal(f"board: {label}", share * like.esr, like.parts, like.family, attempt)


def _settle(label: str, start: Rig, bound: float) -> Proposal:
    return _proposal(label, start, 1.0, start.settled)._replace(bound=bound)


def _diagnostic(
    label: str, adds: str, test: Callable[..., Iterator[Move]], *arguments: Any
) -> Move:
    return Diagnostic(label, BOARD_BOUND, (*_PLAIN_PAIR, adds), functools.partial(test, *arguments))


def _added(label: str, without: Rig, start: Rig, bound: float) -> Proposal:
    """A rig with one more fixed part, without which its pedal was found."""

    def make(limit: float) -> Rig:
        rig = start.settled(limit)
        is_idle = _LEAST_PART_GAIN * rig.esr > without.esr
        if len(rig.pedals) > 1 or rig.esr < limit / _CLEAR_FACTOR or is_idle:
            return rig
        return min(rig, _searched_again(rig, min(rig.pedals), limit), key=score_of)

    return _proposal(label, start, 1.0, make)._replace(bound=bound)


def _with(rig: Rig, part: FixedPart) -> Rig:
    def rank(member: Part) -> int:
        return _ORDER.index(getattr(member, "kind", None))

    return rig.with_members(*sorted((*rig.members, part), key=rank))


def _simpler(rig: Rig, place: int, part: FixedPart) -> Iterator[Move]:
    """A later part may have made it needless."""
    without = rig.with_members(*rig.members[:place], *rig.members[place + 1 :])
    if len(rig.members) > 2:
        yield _settle(f"no {part.kind}", without, rig.esr)
    if isinstance(part, EchoPart) and part.kind == "echo":
        plain = dataclasses.replace(part.with_flat_tone(), kind="plain echo")
        yield _settle("no tone filter in the echo", rig.with_member(place, plain), rig.esr)


def _plain_pedals(rig: Rig, place: int, number: int) -> Iterator[Move]:
    """Voices may have won only by imitating a part that was missing. If they are now arranged as
    a plain pedal is, that is searched for in their place."""
    refiner, voices = rig.alone(place)
    effect = voices.model(refiner.take.sample_rate).effect
    if registry.model_class(registry.EFFECTS[effect]).HAS_ONE_CONTROL:
        cfg = dataclasses.replace(refiner.cfg, effect=effect)
        searched = _search(
            refiner.replace(cfg=cfg), _SEARCH_RENDERS, lambda own: [*sweeps.propose(own)]
        )
        for found in [own for own in searched if not own.is_free][:1]:
            yield _settle(f"a plain {effect} as pedal {number}", rig.with_member(place, found), 0.0)


def _late_response(rig: Rig, whose: str = "") -> Iterator[Move]:
    """The evidence is a long response that is fitted without the end of the playing, and what it
    takes off the error there. If the dry side repeats, as a chirp train does, the end is no other
    audio than the rest, and so many taps could fit any error."""
    part, fs = rig.refiner.take.part(*rig.refiner.span), rig.refiner.take.sample_rate
    count = round(min(limits.ROOM_SECONDS * fs + 2, _MOST_TAPS_SHARE * rig.mask.sum()))
    is_seen = np.arange(len(rig.mask)) < spectra.sample_after(part, 1 - _HELD_OUT_SHARE)
    output, first = rig.signals[-1], len(chains.blank_cabinet(fs)[1])
    if count < 2 * first or not (rig.mask & is_seen).any():
        return
    if fixed.period_ms(part.dry, fs, _REPEAT_ESR):
        return

    def fitted(count: int) -> tuple[np.ndarray, float]:
        direct = np.eye(1, count)[0]
        taps = long_response.improve(output, rig.wet, rig.mask & is_seen, direct, _EVIDENCE_STEPS)
        left = (rig.wet - long_response.convolve(output, taps)) * rig.mask
        rig.refiner.ledger.spent += _EVIDENCE_STEPS
        return taps, float(np.sum(left[~is_seen] ** 2, dtype=float)) + 1e-300

    taps, error = fitted(count)
    before = float(np.sum(rig.residual[~is_seen] ** 2, dtype=float)) + 1e-300
    if error < before:  # What a response as short as a cabinet's would do is no sign of a room.
        before = min(before, fitted(first)[1])
    bound = _bound(rig, error / before)
    if rig.place_of("echo", "plain echo") is None:
        peak = first + int(np.abs(taps[first:]).argmax())
        repeat = np.r_[np.zeros(peak, np.float32), output[:-peak]] * rig.mask
        level = float(repeat @ rig.residual / (repeat @ repeat + 1e-30))
        share = level * float(repeat @ rig.residual) / np.sum(rig.residual**2, dtype=float)
        own_bound = _bound(rig, 1 - share)
        # If one repeat is much of the late response, the rest of that is likely more of them.
        own_bound = min(own_bound, bound) if own_bound < rig.esr / 2 else own_bound
        yield _added(f"an echo{whose}", rig, _with(rig, EchoPart.at(peak, level, fs)), own_bound)
    yield _added(f"a room{whose}", rig, _with(rig, ResponsePart("room", taps, fs)), bound)


def _chain(rig: Rig, whose: str = "") -> Iterator[Move]:
    """Drives and a cabinet, for pedals that have no chain within their own refinement."""
    if any(pedal.chain for pedal in rig.pedals.values()):
        return
    for name, test in ("drive before", _drive), ("drive after", _drive), ("cabinet", _cabinet):
        if rig.place_of(kind := f"chain's {name}") is None:
            yield _diagnostic(
                f"signs of a {name}{whose}", kind, test, rig, kind, f"a {name}{whose}"
            )


def _drive(rig: Rig, kind: str, label: str) -> Iterator[Move]:
    """The evidence is the drive's own fit, with all else as it is."""
    part = DrivePart(kind, np.zeros(5), rig.refiner.take.sample_rate)
    place = _with(rig, part).members.index(part)
    log_gain = -np.log(chains.KNEES[1] * rig.signals[place].std() + 1e-30)
    start = _with(rig, part.with_numbers(np.array([log_gain, 0, 0, 0.02, 0]))).refitted(place)
    yield _added(label, rig, start, _bound(rig, start.esr / rig.esr))


def _cabinet(rig: Rig, kind: str, label: str) -> Iterator[Move]:
    fs = rig.refiner.take.sample_rate
    share = evidence.filter_share(rig.signals[-1] * rig.mask, rig.residual)
    onset, taps = chains.blank_cabinet(fs)
    taps[round(onset)] = 1
    early = rig.with_clock(rig.refiner.take.clock.moved(-round(onset)))
    yield _added(label, rig, _with(early, ResponsePart(kind, taps, fs)), _bound(rig, 1 - share))


def _bound(rig: Rig, left_share: float) -> float:
    """Returns the bound on the error for a part that, by the evidence, leaves this share of the
    error."""
    return rig.esr * float(np.clip(left_share, 0, 1)) ** _EVIDENCE_POWER


def _two_pedals(rig: Rig) -> Iterator[Move]:
    """The first is searched for as if it were alone, which gets its LFO right if little else. If
    the rig is one plain pedal, that has been done."""
    place, fs = min(rig.pedals), rig.refiner.take.sample_rate
    if marks.is_noise(rig.signals[-1] * rig.mask, rig.residual, fs):
        return
    refiner, own = rig.alone(place)

    def from_guess(number: int, first: Estimate) -> Move:
        make = functools.partial(_in_turns, rig, refiner, first)
        like = rig.with_members(*rig.members[:place], first, first, *rig.members[place + 1 :])
        move = _proposal(f"two pedals, from guess {number}", like, 1.0, make)
        return move._replace(bound=number * _PAIR_BOUND, parts=(*_PLAIN_PAIR, "pedal"))

    def from_another_core() -> Iterator[Move]:
        others = [found for found in _guesses(refiner) if type(found.core) is not type(own.core)]
        return (from_guess(2, found) for found in others[:1])

    is_plain = len(own.sources) == 1 and not (own.is_free or own.chain)
    if is_plain and len(rig.members) == 1 and not isinstance(own.core, ManyControlsFit):
        yield from_guess(1, own)
        yield _diagnostic(_OTHER_FIRST, "pedal", from_another_core)._replace(bound=2 * _PAIR_BOUND)
    else:
        yield from itertools.starmap(from_guess, enumerate(_guesses(refiner)[:2], 1))


def _in_turns(rig: Rig, refiner: Refiner, first: Estimate, limit: float) -> Rig:
    """Searches for each pedal with the dry side through the other, which nearly commutes with it.

    Args:
        refiner: Has the take that the two pedals alone would make.
    """
    start, stop = refiner.span
    pairs: list[tuple[Estimate, Estimate]] = []
    known = first
    for _ in range(_MOST_TURNS):
        known, dry = _bare(known), np.zeros(stop, np.float32)
        dry[start:] = rig.play([known], refiner.take.dry[start:stop])
        through = refiner.replace(take=refiner.take._replace(dry=dry, clock=known.clock))
        found = _guesses(_for_kind_of(pairs[-1][0], through) if pairs[1:] else through)
        if not found:
            break
        before = pairs[-1][1].esr if pairs else min(first.esr, _LEAST_TURN_GAIN * rig.esr)
        pairs.append((known, found[0]))
        if found[0].esr < BOARD_BOUND or _LEAST_TURN_GAIN * found[0].esr > before:
            break
        known = found[0]
    if _LEAST_TURN_GAIN * min((pair[1].esr for pair in pairs), default=np.inf) > first.esr:
        return rig
    pair, place = min(pairs, key=lambda pair: pair[1].esr), min(rig.pedals)
    both = rig.with_members(*rig.members[:place], *pair, *rig.members[place + 1 :])
    both = both.with_clock(pair[1].clock)
    both = min(both, swapped(both), key=lambda own: own.esr).settled(limit)
    return both if _LEAST_TURN_GAIN * both.esr < rig.esr else rig


def _for_kind_of(pedal: Estimate, refiner: Refiner) -> Refiner:
    """Once each pedal has been found with the other known, only its own core is searched."""
    model = pedal.model(refiner.take.sample_rate)
    if registry.EFFECTS[model.effect] != model.CORE:
        return refiner
    return refiner.replace(cfg=dataclasses.replace(refiner.cfg, effect=model.effect))


def _bare(pedal: Estimate) -> Estimate:
    """Returns the pedal without the filters in which it may have imitated another pedal's mean
    response."""
    flat = NetworkParams.flat(0, 0, 0)
    return pedal.replace(network=pedal.network._replace(pre=flat.pre, post=flat.post))


def _guesses(refiner: Refiner) -> list[Estimate]:
    """The best first guess of each core that has an LFO or an envelope, the best of all first."""
    found = _search(refiner, _GUESSING_RENDERS, lambda _: ())
    return [pedal for pedal in found if not pedal.is_free]


def _searched_again(rig: Rig, place: int, limit: float) -> Rig:
    refiner = rig.alone(place)[0]

    def grow(candidate: Candidate) -> list[Move]:
        return [*sweeps.propose(candidate), *starts.core_moves(candidate)]

    found = _search(refiner, _SEARCH_RENDERS, grow)
    after = rig.with_member(place, found[0]).settled(limit)
    # Another pedal's search stands, unless this one hid much and much is still left.
    stands = after.esr < BOARD_BOUND or _CLEAR_FACTOR * after.esr > rig.esr
    return dataclasses.replace(after, searched=(*(rig.searched if stands else ()), place))


def _search(
    refiner: Refiner, renders: float, grow: Callable[[Candidate], Sequence[Move]]
) -> list[Estimate]:
    """Each family's best, from a search that keeps no log."""
    inner = refiner.replace(job=refiner.job.unrecorded(), ledger=Ledger(renders))
    selection = Selection(grow, inner.ledger, inner.job.should_stop)
    incumbents = selection.run(starts.search(inner))
    refiner.ledger.spent += inner.ledger.spent
    return [incumbent.estimate for incumbent in incumbents]
