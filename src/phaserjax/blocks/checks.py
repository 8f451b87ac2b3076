"""`check`: puts a model through all that a model can do, and tells what fails."""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from phaserjax.errors import PhaserError, check_choice
from phaserjax.model.graph.block import Block, checked_rate

OPERATIONS = (
    *("render", "knobs", "stream", "jit", "flax", "torch", "save"),
    *("evaluate", "report", "c", "page", "faust"),
)
WORKS, REFUSED, FAILS, SKIPPED = "works", "refused", "fails", "skipped"


class Finding(NamedTuple):
    """
    Attributes:
        status: "works"; "refused", with a `PhaserError`; "fails", with any other error or a wrong
            sound; or "skipped", for want of a package.
    """

    status: str
    reason: str = ""


@dataclasses.dataclass(frozen=True, repr=False)
class Checked:
    """What `check` found. It is true if nothing failed or was refused, and prints as a table.

    Attributes:
        outcomes: Each operation's `status` and `reason`, by its name.
    """

    outcomes: dict[str, Finding]

    def __bool__(self) -> bool:
        return all(own.status in (WORKS, SKIPPED) for own in self.outcomes.values())

    def __repr__(self) -> str:
        rows = self.outcomes.items()
        return "\n".join(f"{name:<9}{': '.join(filter(None, own))}" for name, own in rows)


def check(block: Block, operations: Sequence[str] = OPERATIONS) -> Checked:
    """Tries a model in each operation, and compares what it gives there with `render`. All of them
    take about a quarter of a minute.

    Args:
        block: Any model, as a rule one with a block of your own.
        operations: Some of "render", "knobs", "stream", "jit", "flax", "torch", "save", "evaluate",
            "report", "c", "page" and "faust". The last three are written, and not built.

    Returns:
        What works, and why anything else does not.

    Examples:
        >>> blocks.check(blocks.OnePole(), ["render", "save"])
        render   works
        save     works
    """
    checked_rate(block, None)
    names = [operations] if isinstance(operations, str) else list(operations)
    names = [check_choice("operations", name, OPERATIONS) for name in names]
    trials = importlib.import_module("phaserjax.blocks.trials")  # It imports all the rest.
    return Checked({name: _outcome(getattr(trials, f"try_{name}"), block) for name in names})


def _outcome(trial: Callable[[Block], str | None], block: Block) -> Finding:
    try:
        fault = trial(block)
    except PhaserError as error:
        return Finding(REFUSED, str(error))
    except ImportError as error:
        return Finding(SKIPPED, str(error))
    except Exception as error:  # A user's own code may raise anything.
        return Finding(FAILS, f"{type(error).__name__}: {error}".splitlines()[0])
    return Finding(FAILS, fault) if fault else Finding(WORKS)
