import os
import tempfile
from pathlib import Path

# Workers and subprocesses share compiled programs, and leave the user's own cache alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers have a core each.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each subprocess compiles the package again.
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# Compiling programs that run once is a quarter of the tests' time, so it is done lightly. The
# tests that pass `helpers.as_users_compile()` to a process keep XLA's defaults.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_backend_extra_options="
    "xla_cpu_disable_loop_unrolling,xla_cpu_disable_new_fusion_emitters",
)
# XLA starts a thread for each core that it may use, and two workers' threads would wait on each
# other. So each worker keeps to its share of the cores.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _CORES = sorted(os.sched_getaffinity(0))
    _FIRST = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_CORES)
    os.sched_setaffinity(0, _CORES[_FIRST :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])])

import hypothesis
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, guitar
from phaserjax.cli import runtime
from phaserjax.cli.main import main
from support.textbook_phaser import play

_LATE_READS = "default:Exception ignored in. None:pytest.PytestUnraisableExceptionWarning"

runtime.calm_the_collector()
runtime.keep_freed_memory()

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"fitted", "recording"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
        # When a checkpoint is damaged, orbax abandons its other reads. They may end in a later
        # test, which is not at fault, even if it takes every warning for an error.
        item.add_marker(pytest.mark.filterwarnings(_LATE_READS))


@pytest.fixture(scope="session")
def pair():
    dry = guitar(2.5)
    return dry, play(PEDAL, dry, FS)


@pytest.fixture(scope="session")
def fitted(pair):
    return phaserjax.fit(*pair, phaserjax.Config(sample_rate=FS))


@pytest.fixture
def small_budget(monkeypatch):
    """For a take that nothing fits, which would use all of the usual budget."""
    monkeypatch.setattr("phaserjax.fitting.recipes.auto_recipe.BUDGET", 0)
    monkeypatch.setattr("phaserjax.fitting.recipes.board_recipe.BUDGET", 0)
    monkeypatch.setattr("phaserjax.fitting.seeking.circuits.CIRCUITS", [])


@pytest.fixture
def no_boards(monkeypatch):
    """For a take of one pedal that leaves enough error for a long search for a second one."""
    monkeypatch.setattr("phaserjax.fitting.recipes.auto_recipe._LONE_PEDAL_ESR", 1e9)
    monkeypatch.setattr("phaserjax.fitting.seeking.circuits.CIRCUITS", [])


@pytest.fixture
def sides(pair, tmp_path):
    """The flags that name the pair, as files."""
    for name, side in zip(("dry", "wet"), pair):
        soundfile.write(tmp_path / f"{name}.wav", side, FS, "FLOAT")
    return [f"--dry={tmp_path}/dry.wav", f"--wet={tmp_path}/wet.wav"]


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its status, and returns what it printed."""

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.fixture
def recording():
    folder = os.environ.get("PHASERJAX_RECORDINGS")
    if not folder:
        pytest.skip("Real pedal audio is not shipped; name its folder in PHASERJAX_RECORDINGS.")
    return lambda pattern: soundfile.read(next(Path(folder).glob(pattern)), dtype="float32")[0]
