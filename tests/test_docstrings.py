"""Every public function and class says what it takes and gives, and its example runs."""

import doctest
import importlib
import inspect

import jax
import numpy as np
import pytest

import phaserjax
from helpers import ROOT
from phaserjax import blocks, metrics, nn, paper

SOURCE = ROOT / "src"
FILES = [file for file in sorted(SOURCE.rglob("*.py")) if ">>> " in file.read_text("utf-8")]
FITS = {"api.py", "capture_api.py", "evaluate.py", "blind_lock.py", "__init__.py"}
# These are made by a function, whose example shows them.
RESULTS = {"Result", "Capture", "Evaluation", "Locked", "Captured", "Params"}


@pytest.mark.parametrize(
    "file",
    [pytest.param(file, marks=[pytest.mark.slow] * (file.name in FITS)) for file in FILES],
    ids=lambda file: str(file.relative_to(SOURCE / "phaserjax")),
)
def test_the_examples_run(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(file.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    if name == "phaserjax.torch":
        pytest.importorskip("torch")
    usual = {"phaserjax": phaserjax, "blocks": blocks, "np": np, "jax": jax}
    failed, tried = doctest.testmod(importlib.import_module(name), extraglobs=usual)
    assert tried and not failed


@pytest.mark.parametrize("module", [phaserjax, blocks, metrics, nn, paper])
def test_each_public_name_has_its_arguments_its_result_and_an_example(module):
    for name in set(module.__all__) - RESULTS:
        if not callable(public := inspect.unwrap(getattr(module, name))):
            continue
        assert ">>> " in public.__doc__, name
        if inspect.isfunction(public):
            signature = inspect.signature(public)
            assert signature.return_annotation is None or "Returns:" in public.__doc__, name
            arguments = public.__doc__.partition("Args:")[2]
            assert all(argument in arguments for argument in signature.parameters), name
