"""How a command's process sets JAX up, and how it reports warnings and errors."""

import atexit
import contextlib
import ctypes
import gc
import glob
import os
import platform
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from phaserjax.errors import PhaserError, PhaserWarning

_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_LEAST_COMPILE_SECONDS = 0.1  # Anything quicker to compile is no quicker to load.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Python's own is 700 or 2000.
_MALLOC_OPTIONS = {  # Each one's number in malloc.h, and its value.
    "M_TRIM_THRESHOLD": (-1, 2**27),
    "M_MMAP_THRESHOLD": (-3, 2**25),
    "M_ARENA_MAX": (-8, 2),
}
_ABOUT_THE_CACHE = "persistent compilation cache"
_UNREADABLE_ENTRY = re.compile(f"Error reading {_ABOUT_THE_CACHE} entry for '(.+?)'")
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)


def configure_jax() -> None:
    """Sets what the user has not, in the environment, so that worker processes inherit it.

    Compiled programs are kept between runs, and a GPU's memory is taken as it is needed, where
    JAX would take 75% at once. A list of platforms gets the CPU at its end, where it is not the
    default, for loops over samples are fastest there. Call it before JAX is imported.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault(_CACHE_VARIABLE, str(Path(home) / "phaserjax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_LEAST_COMPILE_SECONDS))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    platforms = os.environ.get("JAX_PLATFORMS")
    if platforms and "cpu" not in platforms.split(","):
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"


def calm_the_collector() -> None:
    """Importing and tracing make millions of objects that live on. Python's garbage collector
    would go through them again and again, and once more at exit, for a tenth of a fit's time."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """A fit makes and drops thousands of arrays of a megabyte or so. By default glibc takes many
    of them from the kernel anew, page by page, and keeps a heap for each thread. This saves a
    tenth of a fit's time and a third of its memory."""
    if platform.libc_ver()[0] == "glibc" and not any(v.startswith("MALLOC_") for v in os.environ):
        for option, value in _MALLOC_OPTIONS.values():
            ctypes.CDLL(None).mallopt(option, value)


@contextlib.contextmanager
def warnings_to(show: Callable[[str], None]) -> Iterator[None]:
    """Passes each warning's text to `show`, but for those about the cache, which it repairs."""

    def handle(message: Warning | str, *_: Any, **__: Any) -> None:
        if unreadable := _UNREADABLE_ENTRY.match(str(message)):
            _remove_damaged_entries(unreadable[1])
        elif _ABOUT_THE_CACHE not in str(message):
            show(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", PhaserWarning)
        warnings.filterwarnings("always", f".*{_ABOUT_THE_CACHE}")
        warnings.showwarning = handle
        yield


def explain(error: Exception) -> str | None:
    """The message for an error that the user can remedy, or None for a fault in the program."""
    if isinstance(error, PhaserError | OSError):
        return str(error)
    # XLA's own is a RuntimeError, which some of JAX's paths turn into a ValueError.
    is_from_xla = isinstance(error, RuntimeError | ValueError) and _OUT_OF_MEMORY.search(str(error))
    if isinstance(error, MemoryError) or is_from_xla:
        return "Out of memory. Use a shorter part of the take, fewer seeds or a lower --seed_batch."
    return None


def _remove_damaged_entries(program: str) -> None:
    """Deletes a program's truncated cache entries. JAX writes only entries that do not exist, and
    it warns before it compiles, so this same run replaces them."""
    if folder := os.environ.get(_CACHE_VARIABLE):
        for entry in Path(folder).glob(f"{glob.escape(program)}-*-cache"):
            if not _is_whole(entry):
                with contextlib.suppress(OSError):
                    entry.unlink()


def _is_whole(entry: Path) -> bool:
    try:  # Private to JAX. Should it move, the program's other entries are compiled again too.
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # Each compressor that JAX may use has its own.
        return False
