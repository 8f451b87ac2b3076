"""Notices a process that was forked from one in which JAX runs, as a data loader's workers are.

JAX's threads do not survive a fork, so the child's first program would wait for ever. This module
imports nothing heavy, for the package must watch for forks before anything has been played.
"""

import os
import sys

from phaserjax.errors import PhaserError

_is_unsafe = False


def watch() -> None:
    """From now on, `check` raises in any child that JAX cannot serve."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def check() -> None:
    if _is_unsafe:
        raise PhaserError(
            "This process was forked from one that had already used JAX, which would hang here. "
            'Start workers with "spawn" or "forkserver": pass multiprocessing_context="spawn" to '
            'a torch DataLoader, or use multiprocessing.get_context("spawn").'
        )


def _note_fork() -> None:
    global _is_unsafe
    # Private to JAX, whose public functions would start it. Should it move, nothing is refused.
    _is_unsafe = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
