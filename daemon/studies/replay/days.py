"""A whole replay, from a site and two dates to a folder of results."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from adapters.files.layout import Layout
from daemon.site.derived.conditions import midnight
from daemon.site.derived.own_files import check_outputs
from daemon.site.model import Site
from daemon.site.sections.history import History, HistoryFile
from daemon.studies.replay.report import FILES, write_files
from daemon.studies.replay.running import OnProgress, replay_spans
from daemon.studies.replay.sources import Source, read_past_and_columns
from daemon.studies.replay.spans import Options, needed_time, spans_of
from daemon.studies.replay.summary import Summary, summary_of
from twin.errors import InputError

MAX_DAYS = 3660
MAX_SPAN_DAYS = 62


def replay_days(
    site: Site,
    first: date,
    last: date,
    options: Options,
    folder: Path,
    *,
    source: Source | None = None,
    workers: int | None = None,
    dask: str | None = None,
    on_progress: OnProgress = lambda *_: None,
) -> Summary:
    if not 0 <= (last - first).days < MAX_DAYS:
        raise InputError(f"--to must lie on or after --from, by less than {MAX_DAYS} days")
    if not (0 < options.span_days <= MAX_SPAN_DAYS and 0 < options.replan_min <= 1440):
        raise InputError(f"--span-days is 1 to {MAX_SPAN_DAYS}, and --replan-min 1 to 1440")
    if folder.is_dir():
        check_outputs(site, *((folder / name, "the replay's folder") for name in FILES))
    start, end = midnight(site, first), midnight(site, last + timedelta(days=1))
    measured, columns = read_past_and_columns(site, *needed_time(site, start, end), source)
    spans = spans_of(site, measured, first, last, options)
    results = replay_spans(
        spans, folder / "spans", workers=workers, dask=dask, on_progress=on_progress
    )
    summary = replace(summary_of(site, options, results), columns=columns)
    write_files(folder, site, summary, results)
    return summary


def with_history(site: Site, paths: Sequence[Path], layout: Layout) -> Site:
    """Other files are read like the site's first, unless `layout` says otherwise."""
    files, given = site.history.files, {k: v for k, v in vars(layout).items() if v is not None}
    if paths:
        usual = files[0] if files else HistoryFile(file=paths[0])
        files = tuple(usual.model_copy(update={"file": path}) for path in paths)
    history = History(files=tuple(file.model_copy(update=given) for file in files))
    return site.model_copy(update={"history": history})
