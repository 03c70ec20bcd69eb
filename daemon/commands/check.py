"""Summarise a network, simulate a day, and report what would spoil a plan.

It exits 0 if the file is usable, with or without warnings. With --connect it also calls each
feed, tests each tag's existence, type, quality and writability, and writes nothing; a needed tag
that fails gives 1, and a server that cannot be reached 3.

examples:
  hydrohelm check town.inp
  hydrohelm check town.toml --connect
"""

from __future__ import annotations

import argparse
import textwrap
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from daemon.commands.common import Exit, add_json_flag
from daemon.reports.files import to_json
from daemon.reports.text import text_table
from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.commissioning.onboarding.finding import Finding
    from daemon.commissioning.onboarding.tag_checks import TagResult
    from daemon.site.model import Site

_WIDTH = 100


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the file to check, and whether to connect to its servers."""
    parser.add_argument("file", type=Path, metavar="SITE_OR_INP", help="a site file or a network")
    parser.add_argument("--connect", action="store_true", help="test the tags and the feeds")
    add_json_flag(parser)


def run(args: argparse.Namespace) -> Exit:
    """Run every check that applies, and print the summary and the findings."""
    from daemon.commissioning.onboarding.event_checks import (
        event_findings,
        events_table,
        tanks_in_events,
    )
    from daemon.commissioning.onboarding.gauge_checks import gauge_findings
    from daemon.commissioning.onboarding.model_checks import (
        file_findings,
        missing_key_findings,
        plan_findings,
        price_findings,
        water_findings,
    )
    from daemon.commissioning.onboarding.price_checks import checked_series
    from daemon.commissioning.onboarding.series_checks import readings_text, series_readings
    from daemon.commissioning.onboarding.setting_checks import setting_findings
    from daemon.commissioning.onboarding.summary import summary_of, summary_text
    from daemon.problems.schedule.problem import offline_problem
    from daemon.site.defaults.assumed import open_site
    from daemon.site.derived.feeds import feeds_of
    from daemon.site.sections.drivers import DRIVERS, heading
    from twin.formulation.evaluate import own_rules

    site, assumptions = open_site(args.file)
    if args.connect and not (site.connections or feeds_of(site)):
        needed = f"{', '.join(map(heading, DRIVERS))} or a feed"
        raise InputError(f"{args.file}: --connect needs a site file with {needed}")
    series = checked_series(site, args.connect)
    site = series.site
    own = own_rules(offline_problem(site))
    tags, tag_findings = _tags(site, args.connect)
    readings, reading_findings = series_readings(site, series.replies)
    findings = [
        *missing_key_findings(site),
        *file_findings(site),
        *series.findings,
        *reading_findings,
        *(price_findings(site, own.problem, not assumptions) if series.is_whole else ()),
        *water_findings(site, own, has_site_file=not assumptions),
        *plan_findings(site, own),
        *event_findings(site),
        *setting_findings(site, own.run, _values(tags)),
        *gauge_findings(site, own.run),
        *tag_findings,
    ]
    errors = {finding.code for finding in findings if finding.severity == "error"}
    summary, events = summary_of(site, own), tanks_in_events(site)
    if args.json:
        lists = {"findings": list(map(asdict, findings)), "tags": list(map(asdict, tags))}
        document = {
            "version": 1,
            "usable": not errors,
            **asdict(summary),
            "assumptions": assumptions,
            "series": list(map(asdict, readings)),
            "design_events": list(map(asdict, events)),
        }
        print(to_json(document | lists), end="")
    else:
        parts = (
            summary_text(site, summary),
            events_table(events, site.units.level),
            _levels_table(site),
            readings_text(readings, site.tzinfo),
            _tag_table(site, tags),
            _findings_text(findings),
        )
        print("\n\n".join(filter(None, parts)))
    return Exit.UNREACHABLE if "unreachable" in errors else Exit.NO if errors else Exit.DONE


def _tags(site: Site, connect: bool) -> tuple[list[TagResult], list[Finding]]:
    if not (site.connections or site.live.by_levels or site.live.mode != "advisory"):
        return [], []
    import asyncio

    from daemon.commissioning.onboarding.control_checks import control_findings
    from daemon.commissioning.onboarding.tag_checks import try_tags, wiring_findings
    from daemon.service.simulator import on_simulator, servers_are_simulated

    tags, findings = asyncio.run(try_tags(site, datetime.now(UTC))) if connect else ([], [])
    values, as_run = _values(tags), site
    if values and site.live.mode != "advisory" and asyncio.run(servers_are_simulated(site)):
        as_run = on_simulator(site)  # which has its own journal, and needs no test
    return tags, [*wiring_findings(site), *control_findings(as_run, values), *findings]


def _values(tags: list[TagResult]) -> dict[str, float]:
    return {tag.signal: tag.value for tag in tags if tag.value is not None and not tag.problem}


def _levels_table(site: Site) -> str:
    if not site.live.by_levels:
        return ""
    from daemon.control.planning.envelopes import envelopes_of

    level = site.units.level
    rows = [
        [name, reach.tank, *(" to ".join(map(level.number, p)) for p in (reach.low, reach.high))]
        for name, reach in envelopes_of(site)[0].items()
    ]
    header = [
        "worked by levels",
        "tank",
        f"to stop it, {level.symbol}",
        f"to run it, {level.symbol}",
    ]
    return text_table(header, rows, left=2) if rows else ""


def _tag_table(site: Site, tags: list[TagResult]) -> str:
    from daemon.site.derived.tags import shown_unit

    access = {True: "read,write", False: "read", None: ""}
    rows = [
        [
            tag.signal,
            tag.tag,
            tag.type,
            access[tag.writable],
            tag.quality,
            "FAILED" if tag.problem else "ok",
            "" if tag.value is None else shown_unit(site, tag.signal).brief(tag.value, 5),
        ]
        for tag in tags
    ]
    header = ["signal", "tag", "type", "access", "quality", "result", "value"]
    return text_table(header, rows, left=6) if rows else ""


def _findings_text(findings: list[Finding]) -> str:
    lines = [
        textwrap.fill(
            f"{each.severity}: {each.message}",
            _WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
        )
        for each in findings
    ]
    errors = sum(each.severity == "error" for each in findings)
    count = errors or len(findings)
    tally = f"{count or 'no'} {'error' if errors else 'warning'}{'s' * (count != 1)}"
    return "\n".join([*lines, f"{'Not usable' if errors else 'Usable'}, with {tally}."])
