"""The flags of `phaserjax batch`, and the order of its work."""

import contextlib
import sys
from collections.abc import Sequence

from absl import flags

from phaserjax.cli import fit, options
from phaserjax.cli.batch import pool, takes
from phaserjax.cli.batch.results import Results, RowOutcome
from phaserjax.cli.batch.takes import TakeRow
from phaserjax.cli.batch.worker import Orders
from phaserjax.cli.cluster import shards
from phaserjax.cli.progress import Meter
from phaserjax.errors import check_integer
from phaserjax.wording import percent

_MOST_JOBS = 1_024


def define_flags(values: flags.FlagValues) -> None:
    options.define_path(values, "takes", "The table. Paths in it are relative to it.")
    options.define_path(values, "out", "The folder to write.")
    options.define(values, "jobs", int, "Takes fitted at once. Default: one for each core.")
    options.define(
        values, "overwrite", bool, "Replace runs that are from other audio or settings.", False
    )
    options.define(values, "resume", bool, "Changes nothing: a batch always resumes.", False)
    options.define(values, "report", bool, "Skip each take's report.html.", True)
    shards.define_flags(values)
    options.define_channels(values)
    fit.define_settings(values)


def run(values: flags.FlagValues) -> int:
    defaults = fit.settings_of(values)
    fit.unread_config(defaults)
    jobs = pool.default_size() if values.jobs is None else values.jobs
    jobs = check_integer("--jobs", jobs, 1, _MOST_JOBS)
    shard = shards.choose(values)
    table = takes.read(options.path(values.takes), defaults)
    orders = Orders(options.path(values.out), values.overwrite, values.report)
    results = Results(orders.out, table)

    mine = shard.share(table)
    for take in mine:
        if take.problem:
            print(_describe(take, results.outcome(take)), file=sys.stderr)
    wanted = [take for take in mine if not take.problem]
    due = [take for take in wanted if not results.is_done(take, report=orders.report)]
    if len(due) < len(wanted):
        print(f"{len(wanted) - len(due)} of {len(mine)} were done already.")
    try:
        _fit_all(due, orders, jobs, results)
    finally:
        print(results.merge())
    return 1 if any(results.outcome(take).status == "failed" for take in mine) else 0


def _fit_all(due: Sequence[TakeRow], orders: Orders, jobs: int, results: Results) -> None:
    """Fits the takes, and records and prints each as it ends."""
    ended = 0
    with contextlib.closing(Meter()) as meter, pool.Pool(orders, min(jobs, len(due))) as workers:
        for take, news in workers.fit(due):
            if isinstance(news, RowOutcome):
                ended += 1
                results.record(take, news)
                meter.announce(_describe(take, news), sys.stderr if news.error else sys.stdout)
            else:
                meter.show("takes", ended, len(due), f"{take.name}: {news}")


def _describe(take: TakeRow, outcome: RowOutcome) -> str:
    if outcome.error:
        return f"Error: line {take.line}, {take.name!r:.80}: {outcome.error}"
    line = f"{take.name}: ESR {percent(outcome.summary['esr'])}"
    if test := outcome.summary.get("test"):
        line += f", and {percent(test['esr'])} on the test audio, re-locked"
    return "\n  Warning: ".join([line, *outcome.summary["warnings"]])
