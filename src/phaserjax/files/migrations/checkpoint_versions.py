"""Turns earlier versions of a checkpoint into the present one. Adam's state is the same in all.

Version 1 knew only phasers, and kept each stage's estimate as leaves by position. Version 2 kept it
as JSON, under the name of its search, its core and its stage. Version 3 has no such stages: it
keeps each trial of the selection loop, by its place in the order. So does version 4, whose order
is another. Version 5 had a board's numbers in another order.
"""

import json
import re
from typing import Any

import numpy as np

_IMPLIED_SETTINGS = {"effect": "auto", "init": "random"}
_LEAVES = [
    "skew",
    "shape",
    "filters",
    "dry",
    "delay",
    "log_ratios",
    "stages",
    "gain",
    "rate_hz",
    "phase",
    "latency",
    "drift",
    "knots",
    "wander",
    "esr",
]
_LATER_STAGES = ("fine", "stagger", "count", "whole", "simple")


def migrated(
    header: dict[str, Any], arrays: dict[str, np.ndarray], present: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its fingerprint and its arrays, for a fit that has the `present` fingerprint."""
    version, fingerprint = header["version"], header["fingerprint"]
    if version == 1:
        fingerprint, arrays = from_version_1(fingerprint, arrays)
    if version <= 2:
        arrays = from_version_2(arrays)
    if version == 3:
        arrays = from_version_3(arrays)
    if version == 4:
        arrays = from_version_4(arrays)
    if version <= 5:
        arrays = from_version_5(arrays)
        if fingerprint.get("start") and present.get("start") and not arrays:
            # That digest is of names that a board no longer has, and nothing of the start is left.
            fingerprint = fingerprint | {"start": present["start"]}
    return fingerprint, arrays


def from_version_1(
    fingerprint: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stages: dict[str, dict[int, np.ndarray]] = {}
    for key, array in arrays.items():
        stage, _, place = key.rpartition(".")
        stages.setdefault(stage, {})[int(place)] = array
    # A second search was made only after hum was removed. Now there is a third as well.
    last = "third" if any(stage.startswith("second.") for stage in stages) else "first"

    migrated: dict[str, np.ndarray] = {}
    documents: dict[str, Any] = {}
    for stage, places in stages.items():
        leaves, (search, _, step) = [places[i] for i in sorted(places)], stage.partition(".")
        if step.startswith("rough"):
            chosen, estimate = int(leaves[0]), _estimate(leaves[1:])
            documents[f"{search}.all_pass.{step}"] = {"chosen": chosen, "estimate": estimate}
        elif stage in _LATER_STAGES:
            documents[f"{last}.all_pass.{stage}"] = _estimate(leaves)
        elif stage == "swapped":
            documents[f"{last}.swapped"] = leaves[0].item()
        else:
            name = f"{search}.all_pass.{step}" if step else stage
            migrated |= {f"{name}.{i}": leaf for i, leaf in enumerate(leaves)}
    for name, document in documents.items():
        migrated[name] = _as_array(document)
    return _IMPLIED_SETTINGS | fingerprint, migrated


def from_version_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keeps Adam's state, and the best estimate for the selection loop to start from.

    A finished fit of a take that needed no repair is recalled as it is. Repairs were not kept.
    """
    migrated, estimates = {}, {}
    for name, array in arrays.items():
        if array.dtype != np.uint8:
            migrated[name] = array
        elif isinstance(document := json.loads(array.tobytes()), dict):
            estimates[name] = {"steady_esr": 0.0, "held": [], "chain": None} | document.get(
                "estimate", document
            )
    if not estimates:
        return migrated
    finished = [name for name in estimates if re.fullmatch(r"first\.\w+\.simple", name)]
    if finished and not any(name.endswith("swapped") for name in arrays):
        name, estimate = "earlier.finished", estimates[finished[0]]
    else:
        name, estimate = "earlier.best", min(estimates.values(), key=lambda e: e["esr"])
    return migrated | {name: _as_array(estimate)}


def from_version_3(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keeps Adam's state, and each fit's result, or else its best trial to start from.

    A capture has a fit under a prefix for each take. Its joint fit goes on only if it follows from
    the same results, and so it is made again.
    """
    migrated: dict[str, np.ndarray] = {}
    trials: dict[str, list[dict[str, Any]]] = {}
    for name, array in arrays.items():
        found = re.fullmatch(r"(.*?)(pruned|trial\d+\.\w+|earlier\.\w+)", name)
        if array.dtype != np.uint8 or (found and found[2].startswith("earlier")):
            migrated[name] = array
        elif found and found[2] == "pruned" and f"{found[1]}swapped" not in arrays:
            estimate = json.loads(array.tobytes())["estimate"]
            migrated[f"{found[1]}earlier.finished"] = _as_array(estimate)
        elif found:
            trials.setdefault(found[1], []).append(json.loads(array.tobytes())["estimate"])
    for prefix, estimates in trials.items():
        best = min(estimates, key=lambda estimate: estimate["esr"])
        migrated[f"{prefix}earlier.best"] = _as_array(best)
    return migrated


def _as_array(document: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


def _estimate(leaves: list[np.ndarray]) -> dict[str, Any]:
    old = {name: leaf.tolist() for name, leaf in zip(_LEAVES, leaves, strict=True)}
    filters = dict(zip(("pre", "wet", "loop", "post"), old["filters"]))
    lfo = {name: old[name] for name in ("rate_hz", "phase", "skew", "shape", "knots", "wander")}
    return {
        "core": ["all_pass", {"log_ratios": old["log_ratios"][: old["stages"]]}],
        "network": filters | {"dry": old["dry"], "delay": old["delay"]},
        "sources": [["lfo", lfo]],
        "gain": old["gain"],
        "clock": [old["latency"], old["drift"]],
        "esr": old["esr"],
    }


def from_version_4(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its finalists may have been in another order, so their errors are worked out again."""
    return {name: own for name, own in arrays.items() if not name.endswith("predictions")}


def from_version_5(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The stages that hold a model's leaves in order, or its fields by name, are done again."""
    again = re.compile(r"(.*\.)?(started|clips|shared\d+|field_laws)")
    return {name: own for name, own in arrays.items() if not again.fullmatch(name)}
