"""Defines, parses and describes absl flags, one set for each command."""

import contextlib
import os
import re
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags

from phaserjax.config import ENGINES
from phaserjax.errors import PhaserError, PhaserWarning, check_choice
from phaserjax.files import spreadsheet
from phaserjax.files.text import read_text

_DEFINERS: dict[type, Any] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_bool,
}
_REQUIRED = " Required."
_FLAG = re.compile(r"(?P<dashes>--?)(?P<name>[A-Za-z][\w-]*)(?P<rest>=.*)?", re.DOTALL)
_FLAG_LINE = re.compile(r"(?P<flag>--?[A-Za-z][\w-]*)(?:\s*=\s*|\s+)(?P<value>.*)")
_QUOTES = ('""', "''", "“”", "‘’")


def define(values: flags.FlagValues, name: str, kind: type, text: str, default: Any = None) -> None:
    _DEFINERS[kind](name, default, text, flag_values=values)


def define_path(values: flags.FlagValues, name: str, text: str) -> None:
    """A flag that must be given."""
    define(values, name, str, text + _REQUIRED)


def define_model(values: flags.FlagValues, default: str = "") -> None:
    """It must be given, unless there is a sentence on its `default`."""
    text = "A fit's folder, a model.json, or a preset, such as small-stone or bf-2."
    define(values, "model", str, text + (f" {default}" if default else _REQUIRED))
    define(values, "part", str, "Use only this part of that model's board, such as chorus or echo.")
    text = "A model to play after that, as it was saved. It can repeat."
    flags.DEFINE_multi_string("then", None, text, values)
    values["then"].help = text  # Absl adds a sentence of its own.


def model_files(values: flags.FlagValues) -> list[Path]:
    """Returns the files of --model and --then, in the order in which they are played."""
    from phaserjax.files import model_file

    return [model_file.locate(path(name)) for name in [values.model, *(values.then or ())]]


def read_first(values: flags.FlagValues) -> Any:
    """Loads the model of --model, or its --part."""
    from phaserjax.files import model_file

    model = model_file.load(model_files(values)[0])
    if values.part is None:
        return model
    return model.parts()[check_choice("--part", values.part, list(model.parts()))]


def read_board(values: flags.FlagValues, knobs: dict[str, Any] | None = None) -> Any:
    """Loads the files of --model and --then as one model, with --pots and `knobs` set on the
    first."""
    from phaserjax.files import model_file

    first = read_first(values).with_pots(**pots(values.pots)).with_knobs(**knobs or {})
    return first.then(*map(model_file.load, model_files(values)[1:]))


def _warn_of_dropped_models(values: flags.FlagValues) -> None:
    """Of two values for one flag absl keeps the last, and someone may have meant both."""
    if "model" in values and values["model"].present > 1:
        warnings.warn(
            f"--model is given more than once, and only the last is used: {values.model}. To play "
            "one pedal after another, give the later ones as --then.",
            PhaserWarning,
            stacklevel=1,
        )


def define_pots(values: flags.FlagValues) -> None:
    define(values, "pots", str, "A captured pedal's own pots, such as rate_hz=1.5,colour=on.")


def pots(text: str | None) -> dict[str, str]:
    """The settings in the flag --pots."""
    return _settings(text, "pot", "depth=0.8,colour=on")


def knobs(text: str | None) -> dict[str, Any]:
    """The settings in the flag --knobs. What is no number may be a switch's position."""
    settings: dict[str, Any] = _settings(text, "knob", "echo_time_ms=300,room=0")
    for name, value in settings.items():
        with contextlib.suppress(ValueError):
            settings[name] = float(value)
    return settings


def _settings(text: str | None, what: str, example: str) -> dict[str, str]:
    settings: dict[str, str] = {}
    for item in text.split(",") if text else ():
        name, equals, value = (part.strip() for part in item.partition("="))
        name = pot_name(name)
        if not (name and equals and value) or name in settings:
            raise PhaserError(
                f"--{what}s has {item!r:.60}. Give each {what} once, with a decimal point in its "
                f"value, as in --{what}s={example}."
            )
        settings[name] = value
    return settings


def pot_name(text: str) -> str:
    """Spells a name as a table's columns are named: in lower case, with underscores between
    words."""
    return spreadsheet.column_name(text)


def define_engine(values: flags.FlagValues) -> None:
    define(
        values,
        "engine",
        str,
        f"{' or '.join(ENGINES)}. Default: frames for a paper model, else samples.",
    )


def define_sides(values: flags.FlagValues, *, needs_dry: bool = True) -> None:
    define(values, "dry", str, "The recording from before the pedal." + _REQUIRED * needs_dry)
    define_path(values, "wet", "The recording from after it.")
    define_channels(values)


def define_channels(values: flags.FlagValues) -> None:
    for side in ("dry", "wet"):
        text = f"Which channel of the {side} file: 0 is left and 1 is right."
        define(values, f"{side}_channel", int, text)


def path(text: str) -> Path:
    """The shell does not expand ~ after an equals sign, or in a flag file."""
    check_encodable(text)
    return Path(os.path.expanduser(text))


def check_encodable(name: str) -> None:
    """Raises unless a file's name, which may be from a text file, can be spelled in this locale."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        raise PhaserError(
            f"The locale's encoding cannot spell the name {name!r:.80}. Set PYTHONUTF8=1."
        ) from None


def read_sides(
    values: flags.FlagValues, start_seconds: float = 0.0, seconds: float | None = None
) -> tuple[Any, Any, list[str]]:
    """`read_pair` of --dry and --wet."""
    return read_pair(path(values.dry), path(values.wet), start_seconds, seconds)


def read_pair(
    dry_file: Path, wet_file: Path, start_seconds: float = 0.0, seconds: float | None = None
) -> tuple[Any, Any, list[str]]:
    """The audio and sample rate of each side, and any warnings about the files."""
    from phaserjax.files import audio

    with warnings.catch_warnings(record=True) as caught:
        dry, wet = (audio.read(file, start_seconds, seconds) for file in (dry_file, wet_file))
    return dry, wet, list({str(w.message): 0 for w in caught if w.category is PhaserWarning})


def check_distinct(output: Path, *inputs: Path) -> None:
    for file in inputs:
        if os.path.exists(output) and os.path.exists(file) and output.samefile(file):
            raise PhaserError(f"--output would overwrite the input, {file}. Choose another name.")


def parse(values: flags.FlagValues, arguments: list[str]) -> None:
    spelled = [_respelled(argument, values) for argument in _expanded(arguments, ())]
    if extra := values(["phaserjax", *spelled])[1:]:
        raise flags.Error(f"Unexpected argument {extra[0]!r:.80}; write flags as --name=value")
    missing = [
        f"--{name}"
        for name in values
        if values[name].help.endswith(_REQUIRED) and not values[name].value
    ]
    if missing:
        raise flags.Error(f"Give {' and '.join(missing)}")
    _warn_of_dropped_models(values)


def describe(values: flags.FlagValues) -> str:
    rows = {}
    for flag in (values[name] for name in values):
        shown = flag.default is not None and not flag.boolean
        name = f"no{flag.name}" if flag.boolean and flag.default else flag.name
        rows[name] = flag.help + (f" Default: {flag.default}." if shown else "")
    rows["flagfile"] = "A text file of more flags, one a line."
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  --{name:<21}", subsequent_indent=" " * 25)
        for name, text in rows.items()
    )


def _respelled(argument: str, values: flags.FlagValues) -> str:
    """--rate-hz as --rate_hz, and --no-report as --noreport. Anything else is left as it is."""
    if not (flag := _FLAG.fullmatch(argument)):
        return argument
    name = flag["name"].replace("-", "_")
    if name.startswith("no_") and name.removeprefix("no_") in values:
        name = name.replace("_", "", 1)
    elif name not in values:
        return argument
    return flag["dashes"] + name + (flag["rest"] or "")


def _expanded(arguments: list[str], parents: tuple[str, ...]) -> Iterator[str]:
    """Yields the arguments, with flag files read in. Absl's own reader knows only plain UTF-8."""
    items = iter(arguments)
    for item in items:
        name, equals, value = item.partition("=")
        if "\0" in item:
            raise flags.Error("A flag file holds binary data; save it as text")
        if name not in ("--flagfile", "-flagfile", "--flag-file"):
            yield item
            continue
        file = path(value if equals else next(items, ""))
        if os.path.realpath(file) in parents:
            raise PhaserError(f"The flag file {file} includes itself. Remove that line.")
        text = read_text(file, "flag file", has_names=True)
        lines = (line.strip() for line in text.split("\n"))
        kept = [_as_argument(line) for line in lines if line and not line.startswith(("#", "//"))]
        yield from _expanded(kept, (*parents, os.path.realpath(file)))


def _as_argument(line: str) -> str:
    """A flag file's line as `--name=value`, whether a space or `=` came between the two.

    A shell would have taken the quotes off a value, so people expect that here too.
    """
    if not (parts := _FLAG_LINE.fullmatch(line)):
        return line
    flag, value = parts["flag"], parts["value"]
    if len(value) > 1 and value[0] + value[-1] in _QUOTES:
        value = value[1:-1]
    elif re.search(r"(^|\s)--[A-Za-z]", value):
        raise flags.Error(
            f"The line {line!r:.80} of a flag file holds several flags. Give each its own line, "
            "or quote the value"
        )
    return f"{flag}={value}"
