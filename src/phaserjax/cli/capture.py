"""Learns a pedal with its own pots, from takes at several settings.

The table has the columns name, dry and wet, as for batch, and one for each pot. A pot is marked
with numbers, such as 7, 50%, -6 dB or 9 o'clock, and a switch with words. The pot rate_hz needs no
column. Ctrl-C stops it, and --resume goes on from there."""

import dataclasses
import math
import warnings
from typing import Any

from absl import flags

from phaserjax.cli import fit, options
from phaserjax.cli.batch import takes
from phaserjax.errors import PhaserError, PhaserWarning

_RATE = "rate_hz"
_SAME_ESR = 0.01
_SETTINGS = ("effect", "stages", "start_seconds", "duration_seconds")


def define_flags(values: flags.FlagValues) -> None:
    options.define_path(values, "takes", "The table, as CSV. Its paths start from its own folder.")
    options.define_path(values, "pots", "The pots to learn, such as rate_hz,depth,colour.")
    options.define_path(values, "out", "The folder to write.")
    options.define_channels(values)
    fit.define_settings(values, _SETTINGS)
    options.define(values, "resume", bool, "Go on from the checkpoint in --out, if any.", False)
    options.define(values, "overwrite", bool, "Replace a run that is in --out.", False)
    options.define(values, "report", bool, "Skip report.html.", True)
    options.define(values, "verbose", bool, "Print each decision as it is made.", False)


def run(values: flags.FlagValues) -> None:
    if "=" in values.pots:
        raise PhaserError(
            "Here --pots names the pots, as in --pots=depth,rate_hz. Drop the values."
        )
    pots = [options.pot_name(name) for name in values.pots.split(",") if name.strip()]
    table, out = options.path(values.takes), options.path(values.out)
    settings = {name: values[name].value for name in (*_SETTINGS, "dry_channel", "wet_channel")}
    fit.unread_config(settings)
    rows = takes.read(table, settings, [pot for pot in pots if pot != _RATE])
    for row in rows:
        if row.problem:
            raise PhaserError(f"Line {row.line} of {table}: {row.problem}")

    from phaserjax import capture_api
    from phaserjax.cli import run_folder
    from phaserjax.files import atomic, model_file
    from phaserjax.fitting.capture import dials

    dials.check(pots, {row.name: row.pots for row in rows})
    run_folder.claim(out, overwrite=values.overwrite, resume=values.resume)
    recordings = [_read(row, table) for row in rows]
    announce = run_folder.print_decision if values.verbose else None
    with run_folder.metered() as progress:
        folder = out / run_folder.CHECKPOINTS
        found = capture_api.run(recordings, pots, progress, folder, values.resume, announce)

    file, summary = out / model_file.FILE_NAME, found.summary()
    # The model of a capture that was finished may have been edited since.
    is_known = values.resume and _is_same_capture(run_folder.earlier_summary(out), summary)
    if not is_known:
        run_folder.replace_run(out, found.model, summary)
    print(dataclasses.replace(found, warnings=()), flush=True)
    for warning in found.warnings:
        warnings.warn(warning, PhaserWarning, stacklevel=1)
    note = f"This capture was done already; kept {file}" if is_known else f"Wrote {file}"
    if values.report:
        from phaserjax.report import capture_page

        atomic.write_text(out / run_folder.REPORT, capture_page.html(found, table.name))
        note += f"; open {out / run_folder.REPORT}"
    print(note)


def _is_same_capture(earlier: dict[str, Any], summary: dict[str, Any]) -> bool:
    """Whether both are of the same pots and takes. Another release's last digits differ."""
    try:
        return list(earlier["pots"]) == list(summary["pots"]) and all(
            old["name"] == new["name"]
            and math.isclose(old["single_esr"], new["single_esr"], rel_tol=_SAME_ESR)
            and all(
                value == new["setting"][pot]
                for pot, value in old["setting"].items()
                if pot != _RATE and isinstance(value, str) == isinstance(new["setting"][pot], str)
            )
            for old, new in zip(earlier["takes"], summary["takes"], strict=True)
        )
    except (KeyError, TypeError, ValueError, AttributeError):
        return False


def _read(row: takes.TakeRow, table: Any) -> Any:
    from phaserjax.cli import run_folder
    from phaserjax.fitting.capture.capturing import Recording

    try:
        pair = run_folder.read(row.dry, row.wet, fit.unread_config(row.settings))
    except PhaserError as error:
        raise PhaserError(f"Line {row.line} of {table}: {error}") from error
    for note in pair.warnings:
        warnings.warn(note, PhaserWarning, stacklevel=1)
    start = pair.config.start_seconds - pair.skipped_seconds
    cfg = dataclasses.replace(pair.config, start_seconds=start)
    return Recording(row.name, pair.dry, pair.wet, row.pots, cfg, pair.skipped_seconds)
