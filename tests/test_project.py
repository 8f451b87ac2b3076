"""The README's examples, and the rules of the layout."""

import ast
import collections
import graphlib
import re
import subprocess
import sys

import pytest

import phaserjax
from helpers import ROOT
from phaserjax import registry

# A part may import only from those in the rows above its own.
LAYERS = [
    {"errors", "registry", "wording"},
    {"limits", "arrays", "machine"},
    {"config", "metrics", "signals", "reference"},
    {"model"},
    {"engines"},
    {"fitting.take", "fitting.running", "fitting.solve", "fitting.select"},
    {"fitting.search"},
    {"fitting.sources", "fitting.faults"},
    {"fitting.refine"},
    {"fitting.locking"},
    {"fitting.propose", "fitting.seeking"},
    {"cores", "fitting.outcome"},
    {"dafx23"},
    {"fitting.boards", "fitting.wet_only"},
    {"fitting.recipes"},
    {"fitting.capture"},
    {"files", "plots", "paper"},
    {"exports"},
    {"report", "api", "nn", "training"},
    {"capture_api", "torch"},
    {"cli", "blocks"},
    {"flags"},
]
SOURCE = ROOT / "src/phaserjax"


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
@pytest.mark.slow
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


def test_the_docs_have_no_placeholder_and_no_link_to_a_missing_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings}

    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        text = page.read_text("utf-8")
        assert not re.findall(r"^[A-Z_]{4,}$", text, re.M), page
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", text):
            assert anchor in anchors(page.parent / (target or page.name)), (page, target, anchor)


def imports():
    """Pairs of dotted names within the package: a module, and one that it imports."""
    for file in SOURCE.rglob("*.py"):
        own = ".".join(file.relative_to(SOURCE).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("phaserjax")
            for alias in node.names if is_ours and "__" not in own else ():
                yield own, f"{node.module}.{alias.name}".removeprefix("phaserjax.")


def test_imports_point_downward():
    level = {part: i for i, layer in enumerate(LAYERS) for part in layer}
    for pair in imports():
        own, other = (next(p for p in level if f"{name}.".startswith(f"{p}.")) for name in pair)
        assert own == other or level[other] < level[own], pair


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    graph = collections.defaultdict(set)
    for own, other in imports():
        is_module = (SOURCE / other.replace(".", "/")).with_suffix(".py").exists()
        graph[own].add(other if is_module else other.rpartition(".")[0])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_shared_code_never_asks_which_core_it_has():
    classes = [name.partition(".")[2] for entry in registry.CORES.values() for name in entry[:2]]
    names = "|".join(registry.CORES)
    asking = re.compile(
        rf"isinstance\([^)]*\b({'|'.join(classes)}|\w*Kernel)\b|CORE [=!]= .({names})"
    )
    for file in SOURCE.rglob("*.py"):
        if not {"cores", "dafx23"} & set(file.parts) and "paper" not in file.name:
            assert not asking.search(file.read_text("utf-8")), file


def test_only_the_papers_recipe_names_a_core():
    for own, other in imports():
        if other.startswith("cores.") and "paper" not in own and not own.startswith("dafx23"):
            assert own.split(".")[:2] == other.split(".")[:2], (own, other)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    for name in phaserjax.__all__:
        assert getattr(phaserjax, name).__doc__ and f"`{name}" in manual


def test_importing_changes_no_jax_option():
    code = "import jax; before = dict(jax.config.values); from phaserjax import *;"
    code += "print([k for k, v in before.items() if jax.config.values[k] != v])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
