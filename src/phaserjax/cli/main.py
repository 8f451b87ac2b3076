"""`phaserjax COMMAND --flag=value …`. A command's module defines its flags and runs it.

No command imports JAX before its flags are parsed, so help and usage errors come at once.
"""

import importlib
import signal
import sys
from collections.abc import Sequence
from typing import Any

from absl import flags

from phaserjax.cli import options, runtime

_COMMANDS = ("fit", "capture", "batch", "render", "undo", "evaluate", "export", "signal", "demo")
_HELP = {"help", "-h", "--help", "-help", "--helpshort", "--helpfull"}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 1 for bad input, 2 for bad usage, 130 if interrupted."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["help"]
    if name == "help" and arguments:
        name, arguments = arguments[0], ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if name == "--version":
        print(importlib.import_module("importlib.metadata").version("phaserjax"))
        return 0
    if name not in _COMMANDS:
        if name not in _HELP:
            return _fail(f"Unknown command {name!r}. Use one of: {', '.join(_COMMANDS)}.", 2)
        print(_overview())
        return 0
    # As an exception, SIGTERM unwinds and leaves no partial file behind.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with runtime.warnings_to(lambda text: print(f"Warning: {text}", file=sys.stderr)):
            return _run(name, arguments)
    except flags.Error as error:
        return _fail(f"{str(error).rstrip('.?')}. See phaserjax {name} --help.", 2)
    except Exception as error:
        if (message := runtime.explain(error)) is None:
            raise
        return _fail(message, 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    finally:
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)


def _run(name: str, arguments: list[str]) -> int:
    command, values = _command(name), flags.FlagValues()
    command.define_flags(values)
    if _HELP & set(arguments) - {"help"}:
        usage = f"Usage: phaserjax {name} [--flag=value ...]"
        print(usage, command.__doc__, options.describe(values), sep="\n\n")
        return 0
    options.parse(values, arguments)
    runtime.configure_jax()
    runtime.calm_the_collector()
    runtime.keep_freed_memory()
    return command.run(values) or 0


def _command(name: str) -> Any:
    return importlib.import_module(f"phaserjax.cli.{name}")


def _overview() -> str:
    lines = [f"  {name:<10}{_command(name).__doc__.splitlines()[0]}" for name in _COMMANDS]
    return "\n".join(
        [
            "Usage: phaserjax COMMAND [--flag=value ...]\n",
            *lines,
            "\nphaserjax COMMAND --help lists its flags.",
        ]
    )


def _fail(message: str, status: int) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return status
