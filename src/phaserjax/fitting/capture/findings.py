"""What a capture returns."""

import dataclasses
from typing import Any, NamedTuple

from phaserjax.fitting.capture import dials
from phaserjax.fitting.capture.joining import WORDS
from phaserjax.fitting.capture.tapers import Recorded
from phaserjax.fitting.outcome.result import Audio
from phaserjax.fitting.select.ledger import Decision
from phaserjax.model.controls import field_laws
from phaserjax.model.controls.pots import RATE, Pots
from phaserjax.model.pedal import Pedal
from phaserjax.wording import percent


class CapturedTake(NamedTuple):
    """One take's ESRs, on its own audio with its LFO's rate and phase re-locked.

    Attributes:
        steady_esr: Of the saved model at this take's setting. The other three follow the wander.
        esr: Of the same model, which judges its circuit.
        single_esr: Of the take's fit alone.
        left_out_esr: Of the laws that the other takes give: the circuit's error at a new setting.
    """

    name: str
    setting: dict[str, float | str]
    esr: float
    single_esr: float
    left_out_esr: float
    steady_esr: float

    @property
    def esrs(self) -> tuple[float, ...]:
        """Its four ESRs, in the order of a table's columns."""
        return self.steady_esr, self.esr, self.single_esr, self.left_out_esr


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Capture:
    """A pedal with its own pots, and how far to trust it. Every ESR is a fraction.

    Attributes:
        model: At the middle of each pot's range. `model.with_pots(...)` gives any other setting.
        takes: Each take's setting and errors.
        guessed_tapers: A sentence for each pot whose taper no take checks.
        next_setting: The setting that is farthest from those recorded.
        warnings: Sentences on why the model may be poor.
        decisions: The further terms that were tried, as in a `Result`.
        locked: For each take, `model` at its setting and LFO, and its `audio` as in a `Result`.
    """

    model: Pedal
    takes: tuple[CapturedTake, ...]
    guessed_tapers: tuple[str, ...]
    next_setting: dict[str, float | str]
    warnings: tuple[str, ...]
    decisions: tuple[Decision, ...]
    locked: tuple[tuple[Pedal, Audio], ...] = ()

    def moves(self) -> dict[str, list[str]]:
        """What each pot moves, in words."""
        pots = self.model.pots
        assert pots
        found = {}
        for k, dial in enumerate(pots.dials):
            moved = ["rate1"] * (dial.name == RATE)
            moved += [form.quantity for form in pots.forms if any(term[k] for term in form.powers)]
            words = (WORDS.get(name) or field_laws.words(self.model, name) for name in moved)
            found[dial.name] = list(dict.fromkeys(words))
        return found

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return {
            "finished": True,
            "effect": self.model.effect,
            "pots": self.moves(),
            "takes": [take._asdict() for take in self.takes],
            "guessed_tapers": list(self.guessed_tapers),
            "next_setting": self.next_setting,
            "warnings": list(self.warnings),
            "decisions": [decision._asdict() for decision in self.decisions],
        }

    def __repr__(self) -> str:
        moves = [
            f"  {pot} moves {', '.join(what) or 'nothing that was heard'}."
            for pot, what in self.moves().items()
        ]
        width = max(len(take.name) for take in self.takes) + 2
        rows = [
            f"  {'':<{width}}{'saved model':>13}{'followed':>15}{'alone':>15}{'left out':>15}"
        ] + [
            f"  {take.name:<{width}}" + "  ".join(f"{percent(esr):>13}" for esr in take.esrs)
            for take in self.takes
        ]
        title = "ESR of each take, re-locked; the last three with the LFO's wander followed too"
        lines = [repr(self.model), "Pots", *moves, title, *rows]
        assert self.model.pots
        lines += [
            *self.guessed_tapers,
            f"Record next: {self.model.pots.spelled(self.next_setting)}",
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def guessed_tapers(pots: Pots, recorded: Recorded) -> tuple[str, ...]:
    """A taper is a guess if it has as many terms as there are settings to pass through."""
    sentences = []
    for k, dial in enumerate(pots.dials):
        count = dials.distinct(dial, recorded.settings[:, k])
        degree = max(term[k] for form in pots.forms for term in form.powers)
        if not dial.positions and degree and degree + 1 >= count:
            shape = "a straight line" if degree == 1 else "the simplest curve"
            sentences.append(
                f"The taper of {dial.name} is a guess: {shape} through the {count} settings "
                "recorded, which no take checks."
            )
    return tuple(sentences)
