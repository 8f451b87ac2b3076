"""Fills the templates of the C and the JavaScript with a model's programs."""

import math
import os
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserWarning
from phaserjax.exports.plugin import program, wiring
from phaserjax.exports.plugin.live_blocks import Guard, Taps
from phaserjax.exports.plugin.program import Printer, Program
from phaserjax.exports.printer import templating
from phaserjax.exports.printer.languages import JAVASCRIPT, C, Language
from phaserjax.exports.printer.statements import RUN_SAMPLES
from phaserjax.files import fields
from phaserjax.model import checking, console
from phaserjax.model.chain import RINGING_TAPS, Cabinet
from phaserjax.model.console import Control
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block

SIGNATURE = "Written by phaserjax"  # In the first line of each file.
_LONGEST_LINE = 200
USUAL_RATES = (44_100, 48_000, 88_200, 96_000, 176_400, 192_000)
_LEAST_PARTITION = 64  # Up to this many taps, a plain sum is quicker than a transform.
NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    TypeError,  # A tracer is no key of a cache, and no shape.
)


class Labels(NamedTuple):
    name: str = ""
    author: str = ""
    note: str = ""

    @classmethod
    def of(cls, model: Block, **given: str | None) -> "Labels":
        """The model's own, but for those that are given."""
        own = {name: vars(model).get(name, "") for name in cls._fields}
        own |= {name: text for name, text in given.items() if text is not None}
        return cls(**{name: fields.label(name, text) for name, text in own.items()})


class Response(NamedTuple):
    """A convolver's taps. The first `partition` are summed directly, and the rest by FFT in so many
    `partitions` of that length, at most."""

    taps: np.ndarray
    sample_rate: int
    partition: int
    partitions: int

    @classmethod
    def of(cls, taps: Taps, highest_rate: int) -> "Response":
        values = taps.values
        most = math.ceil(
            (len(values) + RINGING_TAPS * bool(taps.sample_rate))
            * highest_rate
            / (taps.sample_rate or highest_rate)
        )
        # The direct sum costs the partition's length, and the rest four times their number.
        partition = max(_LEAST_PARTITION, 1 << round(math.log2(2 * math.sqrt(len(values)))))
        return cls(values, taps.sample_rate or 0, partition, (most - 1) // partition)


def to_c(
    model: Block,
    prefix: str,
    labels: Labels,
    channels: int,
    highest_rate: int,
    start: Mapping[str, float],
) -> tuple[str, str, list[Control]]:
    """A header, a source file that stands alone, and the controls. Their names begin `prefix`, and
    they begin at the setting `start`."""
    model = program.playable(model)
    controls = _started(model, start)
    printer, programs = _for_any_rate(model, controls, highest_rate)
    responses = [Response.of(taps, highest_rate) for taps in printer.taps]
    values = _shared_values(printer, programs, controls, responses, start) | {
        "p": prefix,
        "P": prefix.upper(),
        "labels": labels,
        "channels": channels,
        "highest_rate": highest_rate,
        "constants": _constant_names(controls),
    }
    header = fill("pedal.h.jinja", C, **values)
    return header, fill("pedal.c.jinja", C, header=header, **values), controls


def to_javascript(
    model: Block, sample_rate: int, start: Mapping[str, float]
) -> tuple[str, list[Control]]:
    """A script that defines the class `Pedal` for one sample rate, and the controls. It has none
    of the user's text in it."""
    model, printer = program.playable(model), Printer(JAVASCRIPT)
    controls = _started(model, start)
    own = printer.program(model, controls, sample_rate, sample_rate)
    resampled = [
        Cabinet(taps.values.astype(float)).taps_at(taps.sample_rate or sample_rate, sample_rate)
        for taps in printer.taps
    ]
    responses = [Response.of(Taps(np.float32(x).tobytes(), None), sample_rate) for x in resampled]
    values = _shared_values(printer, [own], controls, responses, start)
    return fill("pedal.js.jinja", JAVASCRIPT, program=own, **values), controls


def fill(template: str, language: Language, /, **values: Any) -> str:
    """One of this folder's templates."""
    environment = templating.environment(str(__package__), "templates", language.literal)
    environment.filters["text"] = _c_text
    environment.filters["lines"] = lambda lines, n: textwrap.indent("\n".join(lines), " " * n)
    return environment.get_template(template).render(signature=SIGNATURE, **values)


def is_signed(file: Path) -> bool:
    """Whether it is a file that an export wrote."""
    if not os.path.isfile(file) or not os.access(file, os.R_OK):
        return False
    with file.open("rb") as opened:
        return SIGNATURE.encode() in opened.readline(_LONGEST_LINE)


def identifier(text: str) -> str:
    """The nearest name that C allows, in small letters."""
    name = re.sub(r"[\W_]+", "_", text, flags=re.ASCII).strip("_").lower()
    return name if name[:1].isalpha() else f"pedal_{name}".rstrip("_")


def _started(model: Block, start: Mapping[str, float]) -> list[Control]:
    return [
        own._replace(default=start.get(own.name, own.default)) for own in console.controls_of(model)
    ]


def _for_any_rate(
    model: Block, controls: Sequence[Control], highest_rate: int
) -> tuple[Printer, list[Program]]:
    """One program or, if a user's block needs the sample rate as a plain number, one for each of
    the usual rates."""
    if not wiring.depends_on_its_rate(model):
        try:
            printer = Printer(C)
            return printer, [printer.program(model, controls, highest_rate)]
        except NEEDS_A_NUMBER:
            if all(map(checking.is_ours, node.find(model))):
                raise
    rates = sorted(
        {rate for rate in (*USUAL_RATES, model.usual_sample_rate()) if rate <= highest_rate}
    )
    printer = Printer(C)
    programs = [printer.program(model, controls, rate, rate) for rate in rates or [highest_rate]]
    warnings.warn(
        "A block of your own needs its sample rate as a plain number, so the export plays only at "
        f"{', '.join(str(own.sample_rate) for own in programs)} Hz. For any rate, use it only in "
        "jax.numpy arithmetic within the step.",
        PhaserWarning,
        stacklevel=4,
    )
    return printer, programs


def _shared_values(
    printer: Printer,
    programs: Sequence[Program],
    controls: Sequence[Control],
    responses: Sequence[Response],
    start: Mapping[str, float],
) -> dict[str, Any]:
    def largest(size_of: Any) -> int:
        return max(1, *map(size_of, programs))  # C has no empty array.

    def history(own: Program) -> int:
        return sum(
            2 * (responses[i].partition + 1) * responses[i].partitions + 3 * responses[i].partition
            for i in own.convolvers
        )

    names = [control.name for control in controls]
    sizes = {
        "goals": largest(lambda own: own.sizes["goals"]),
        "rings": largest(lambda own: own.sizes["rings"]),
        "states": largest(lambda own: len(own.registers)),
        "lfos": largest(lambda own: own.lfos),
        "convolvers": largest(lambda own: len(own.convolvers)),
        "history": largest(history),
        "run": max(printer.writer.run, 1),
        "kept": max(printer.writer.kept, 1),
        "buffers": max(printer.writer.buffers, 1),
    }
    return program.TIMING | {
        "first_bpm": start.get(console.BPM, console.USUAL_BPM),
        "syncs": [i for i, control in enumerate(controls) if control.knob == "sync"],
        "run_samples": RUN_SAMPLES,
        "programs": programs,
        "controls": controls,
        "responses": responses,
        "tables": printer.tables(),
        "variables": printer.writer.variables,
        "sizes": sizes,
        "restart": names.index("restart") if "restart" in names else -1,
        "faintest": program.FAINTEST,
        "loudest": Guard.LOUDEST**2,  # Louder than any input at any level: the model has blown up.
        "limits": limits,
        "ringing_taps": RINGING_TAPS,
    }


def _constant_names(controls: Sequence[Control]) -> list[str]:
    """Each control's in the header. Two pots' names may differ only in letters that C lacks."""
    names: list[str] = []
    for number, control in enumerate(controls):
        name = identifier(control.name).upper()
        names.append(f"{name}__{number}" if name in names else name)
    return names


def _c_text(text: str) -> str:
    """A string literal in which no byte can end it, or start a comment, an escape or a trigraph."""
    return '"{}"'.format(
        "".join(
            chr(byte) if re.fullmatch(rb"[\w .,:;()'+=%-]", bytes([byte])) else f"\\{byte:03o}"
            for byte in text.encode()
        )
    )
