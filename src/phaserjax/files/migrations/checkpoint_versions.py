"""Turns earlier versions of a checkpoint into the present one.

Adam's state is the same in all, and is kept. A stage that no longer fits is left out, and so is
done again. Versions 1 and 2 had a fixed list of stages, and version 3 its trials in another order.
Version 4 had another order of finalists, and version 5 of a board's numbers.
"""

import re
from typing import Any

import numpy as np

_IMPLIED_BY_1 = {"effect": "auto", "init": "random"}
_ESTIMATES_OF_1 = re.compile(r"(\w+\.rough.*|fine|stagger|count|whole|simple|swapped)\.\d+")
_MODELS_OF_5 = re.compile(r"(.*\.)?(started|clips|shared\d+|field_laws)")


def migrated(
    header: dict[str, Any], arrays: dict[str, np.ndarray], present: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns a checkpoint's fingerprint and its arrays, for a fit that has the `present`
    fingerprint."""
    version, fingerprint = header["version"], header["fingerprint"]
    if version == 1:
        fingerprint, arrays = _IMPLIED_BY_1 | fingerprint, _from_version_1(arrays)
    if version <= 3:  # Each estimate is JSON, as bytes.
        arrays = {name: own for name, own in arrays.items() if own.dtype != np.uint8}
    if version <= 4:
        arrays = {name: own for name, own in arrays.items() if not name.endswith("predictions")}
    if version <= 5:
        arrays = {name: own for name, own in arrays.items() if not _MODELS_OF_5.fullmatch(name)}
        if fingerprint.get("start") and present.get("start") and not arrays:
            # That digest is of names that a board no longer has, and nothing of the start is left.
            fingerprint = fingerprint | {"start": present["start"]}
    return fingerprint, arrays


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It knew only phasers, so a search's stage had no core in its name."""
    return {
        re.sub(r"^(\w+)\.(?=.+\.\d+$)", r"\1.all_pass.", name): own
        for name, own in arrays.items()
        if not _ESTIMATES_OF_1.fullmatch(name)
    }
