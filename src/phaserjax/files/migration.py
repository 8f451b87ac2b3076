"""Turns a version 1 checkpoint, which knew only phasers, into version 2.

Version 1 kept each stage's estimate as leaves by position. Version 2 keeps it as JSON, under a name
that says which core it is of. Adam's state is the same in both.
"""

import json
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
        migrated[name] = np.frombuffer(json.dumps(document).encode(), np.uint8)
    return _IMPLIED_SETTINGS | fingerprint, migrated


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
