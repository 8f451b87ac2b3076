"""A fit's decisions, in words for someone who has not read how the fit works.

It gives no ESR. A decision's is on the part of the take that the search was looking at, so it
would seem to contradict the result's.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from phaserjax.fitting.select.ledger import Decision

_OUTCOMES = {"kept": "kept", "rival": "kept in reserve", "rejected": "dropped"}
_SAME_FACTOR = 1.005  # Rounds to no change at all.
_REWORDED = {
    r"^guess \d+, ": "",
    r"\blfo \+ lfo\b": "two LFOs",
    r"\blfo\b": "an LFO",
    r"second LFO's LFO low-pass": "rounding of the second LFO's corners",
    r"LFO low-pass": "rounding of the LFO's corners",
    r"^gain,": "a tremolo,",
    r"resonant low-pass": "a wah",
    r"all-pass cascade": "a phaser",
    r"(\d+) × (\w+)(?=,|$)": r"\1 \2s",
    r"mix \+": "wet added",
    r"mix [-−]": "wet inverted",
    r" from scan \d+": " from another search",
}
_GLOSSARY = {
    "stages": "A phaser's all-pass filters. Two of them make one notch.",
    "LFO": "The oscillator that sweeps the pedal.",
    "free sweep": "A sweep that is traced from the take, in place of an LFO. It predicts nothing.",
    "knots": "The points at which a free sweep is traced.",
    "voice": "One copy of the input, with its own delay, level and filter.",
    "sections": "Second-order filters, as a Uni-Vibe has.",
    "analog form": "The same stages at twice the sample rate, for an analog pedal's top octave.",
    "wander": "An LFO's straying from its steady rate.",
    "drift": "A difference between the clocks of the dry and the wet recording.",
    "latency": "How late the wet recording is.",
    "loop": "The feedback path.",
    "law": "The curve by which a pot moves something. With more terms it can bend more.",
    "held-out": "Fitted without the end of the take, and then judged on that end.",
    "budget": "A limit on the fit's work. What it cut was promising, but was not tried.",
}


class LogRow(NamedTuple):
    kind: str
    tried: str
    comparison: str
    outcome: str


class Log(NamedTuple):
    """`glossary` explains the words that the rows use."""

    rows: list[LogRow]
    glossary: dict[str, str]


def of(decisions: Sequence[Decision], *, has_pots: bool = False) -> Log:
    rows = [
        LogRow(
            own.outcome, _reworded(own.proposal, has_pots), _comparison(own), _OUTCOMES[own.outcome]
        )
        for own in decisions
        if own.outcome != "cut"
    ]
    if cut := len(decisions) - len(rows):
        rows.append(
            LogRow("cut", f"{cut} more idea{'s' * (cut > 1)}", "not tried", "cut by the budget")
        )
    text = " ".join(f"{row.tried} {row.outcome}" for row in rows)
    return Log(rows, {word: meaning for word, meaning in _GLOSSARY.items() if word in text})


def _reworded(proposal: str, has_pots: bool) -> str:
    proposal = proposal if has_pots else re.sub(r"\blaw\b", "curve", proposal)
    for pattern, words in _REWORDED.items():
        proposal = re.sub(pattern, words, proposal)
    return proposal


def _comparison(decision: Decision) -> str:
    """A score is the log of a handicapped error, so a difference of two is a factor."""
    if decision.score is None:
        return "it came to nothing"
    if decision.best_score is None:
        return "the first"
    change = decision.score - decision.best_score
    factor, way = math.exp(min(abs(change), 700)), "worse" if change > 0 else "better"
    if factor < _SAME_FACTOR:
        return "the same"
    if factor < 2:
        return f"{100 * (factor - 1):.0f}% {way}"
    return f"{float(f'{factor:.2g}'):,g}× {way}" if factor < 1e5 else f"far {way}"
