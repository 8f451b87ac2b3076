"""The README's examples, and the rules of the layout."""

import ast
import re
import subprocess
import sys

import pytest

import phaserjax
from helpers import ROOT

LAYERS = [
    {"errors"},
    {"limits", "arrays"},
    {"config", "metrics", "signals", "reference"},
    {"model"},
    {"engines"},
    {"fitting"},
    {"files", "plots", "paper"},
    {"report", "api"},
    {"cli"},
]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples_run(page, sides, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    names = {}
    exec("\n".join(blocks), names)
    assert names["result"].esr < 1e-4


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_imports_point_downward():
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    package = ROOT / "src/phaserjax"
    for file in package.rglob("*.py"):
        own = file.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if (
                own in level
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("phaserjax")
            ):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert name == own or level[name] < level[own], (file, name)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    for name in phaserjax.__all__:
        assert getattr(phaserjax, name).__doc__ and f"`{name}" in manual


def test_importing_changes_no_jax_option():
    code = "import jax; before = dict(jax.config.values); from phaserjax import *;"
    code += "print([k for k, v in before.items() if jax.config.values[k] != v])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
