"""A whole replay, from a site and two dates to a folder of results."""

from datetime import date, timedelta
from pathlib import Path

from daemon.replay.report import write_files
from daemon.replay.running import OnProgress, replay_spans
from daemon.replay.sources import Source, read_past
from daemon.replay.spans import Options, needed_time, spans_of
from daemon.replay.summary import Summary, summary_of
from daemon.site.calendar import midnight
from daemon.site.model import Site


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
    start, end = midnight(site, first), midnight(site, last + timedelta(days=1))
    measured = read_past(site, *needed_time(site, start, end), source)
    spans = spans_of(site, measured, first, last, options)
    results = replay_spans(
        spans, folder / "spans", workers=workers, dask=dask, on_progress=on_progress
    )
    summary = summary_of(site, options, results)
    write_files(folder, site, summary, results)
    return summary
