"""Fits every take in a table, with a folder for each, results.csv and an index page.

The table is CSV, with the columns name, dry and wet. Any setting below may be a column too, and
a cell then overrides the flag. Run the same command again to go on after a stop, or to retry the
rows that failed."""

from phaserjax.cli.batch.command import define_flags, run

__all__ = ["define_flags", "run"]
