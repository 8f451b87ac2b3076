"""Checks an accelerator against the CPU, in one process, and then times it.

    python experiments/accelerator.py --out=runs/accelerator [--only=PATTERN] [--quick]

It needs no recordings and no network. Each row goes to accelerator.csv as soon as it is known, and
one that fails does not stop the rest. It exits with 1 if any is wrong, fails or gets no time.
"""

import os
import time
import traceback

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs the card too.

import jax
from absl import flags

import phaserjax
from accelerator_rows import agreement, speed
from accelerator_rows.setting import Measure, Setting
from support import runner

_ONLY = flags.DEFINE_string("only", "", "Do the rows whose names match this pattern.")
_MINUTES = flags.DEFINE_float("minutes", 8, "The time for all of it.", lower_bound=0)
_ROW_SHARE = 0.1  # Of that. No row starts with less left, and a long job is cut to it.


def attempt(measure: Measure, deadline: float) -> runner.Row:
    began = time.monotonic()
    if began > deadline:
        return {"outcome": "no time left"}
    try:
        row = measure()
    except ModuleNotFoundError as error:
        row = {"outcome": "skipped", "note": f"It needs {error.name}."}
    except Exception as error:  # The other rows still tell what works.
        traceback.print_exc()
        row = {"outcome": "failed", "note": f"{type(error).__name__}: {error!s:.300}"}
    return {"outcome": "ok"} | row | {"row_seconds": time.monotonic() - began}


def main() -> None:
    seconds = 60 * _MINUTES.value
    deadline = time.monotonic() + (1 - _ROW_SHARE) * seconds
    setting = Setting(jax.devices()[0], runner.QUICK.value, _ROW_SHARE * seconds)
    print(f"phaserjax on {setting.device.device_kind}, with jax {jax.__version__}")
    if setting.device.platform == "cpu":
        print("JAX has no accelerator, so the CPU stands on both sides. Install '.[cuda]' for one.")
    # Layers compile slowly, so they come last, where running out of time costs the least.
    measures = agreement.of_fits(setting) | speed.rows(setting) | agreement.of_layers(setting)
    if not (names := list(filter(runner.pattern_of(_ONLY).search, measures))):
        raise phaserjax.PhaserError(f"--only matches none of: {'; '.join(measures)}.")
    rows = []
    for name in names:
        row = attempt(measures[name], deadline)
        rows.append({"work": name, "device": setting.device.device_kind} | row)
        figures = (f"{k} {x:.3g}" if isinstance(x, float) else str(x) for k, x in row.items())
        print(f"{name}: {', '.join(figures)}", flush=True)
        runner.write_table("accelerator", rows, is_quiet=name != names[-1])
    if any(row["outcome"] not in ("ok", "skipped") for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    runner.main(main)
