"""Why EPANET will not open a file: its own words, with the line that it leaves out."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from twin.hydraulics.inp_file import data_lines
from twin.hydraulics.toolkit import EpanetError, Project

MOST_SHOWN = 10

_ERROR = re.compile(r"Error (\d+): (?:Error \d+: )?(.*)")
_SUMMARY = "200"
_QUOTES_A_LINE = re.compile(r" in (\[\w+\]) section:$|(?: in following line)? of (Rule \S+):$")
_DEFINING = {
    "pump": ("[PUMPS]",),
    "tank": ("[TANKS]",),
    "node": ("[JUNCTIONS]", "[RESERVOIRS]", "[TANKS]"),
    "curve": ("[CURVES]",),
    "pattern": ("[PATTERNS]",),
    "link": ("[PIPES]", "[PUMPS]", "[VALVES]"),
}
_OLD_PUMP = re.compile(r"(\S+\s+){3}[\d.]")


def refusal(text: str) -> str:
    if not any(section == "[JUNCTIONS]" for _, section, _ in data_lines(text)):
        return "is not an EPANET network: it has no [JUNCTIONS]"
    causes = list(_causes(_report(text), text))
    if len(causes) > MOST_SHOWN:
        causes[MOST_SHOWN:] = [f"and {len(causes) - MOST_SHOWN} more"]
    return "\n  ".join(["EPANET refuses it:", *causes])


def _report(text: str) -> list[str]:
    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        report = Path(folder, "report.txt")
        with suppress(EpanetError), Project(text, str(report)) as project:
            project.call("setreport", "MESSAGES YES")
            project.call("openH")
        return [line.strip() for line in report.read_text("utf-8", "replace").split("\n")]


def _causes(report: list[str], text: str) -> Iterator[str]:
    lines = [(index + 1, section, data.split()) for index, section, data in data_lines(text)]
    places: dict[tuple[str, ...], list[int]] = {}
    for number, section, words in lines:
        places.setdefault((section, *words), []).append(number)
    first_mention = {(section, words[0]): n for n, section, words in reversed(lines) if words}
    for said, following in zip(report, [*report[1:], ""], strict=True):
        if not (error := _ERROR.search(said)) or error[1] == _SUMMARY:
            continue
        cause, words = " ".join(error[2].split()), following.partition(";")[0].split()
        if quoting := _QUOTES_A_LINE.search(cause):
            section = quoting[1] or "[RULES]"
            numbers = places.get((section, *words), [])
            cause = f"{cause[: quoting.start()]} in {quoting[2] or section}: {' '.join(words)[:80]}"
            if section == "[PUMPS]" and _OLD_PUMP.match(" ".join(words)):
                cause += " (EPANET 1 syntax; move the points to [CURVES] and write HEAD and its id)"
            if "\xa0" in following:
                cause += " (it has a no-break space; type a plain one)"
        elif heading := re.search(r"section keyword (\S+):", cause):
            numbers = [k for k, line in enumerate(text.split("\n"), 1) if heading[1] in line][:1]
        else:
            kind = next((kind for kind in _DEFINING if kind in cause.lower()), "")
            keys = [(section, cause.split()[-1]) for section in _DEFINING.get(kind, ())]
            numbers = [first_mention[key] for key in keys if key in first_mention]
        place = f"line {' or '.join(map(str, numbers[:3]))}: " if numbers else ""
        yield f"{place}{cause if cause.isprintable() else ascii(cause)} (error {error[1]})"
