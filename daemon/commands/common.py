"""Exit codes, and the kinds of argument that commands share. Nothing heavy is imported here."""

import argparse
import math
from datetime import date, datetime
from enum import IntEnum
from pathlib import Path


class Exit(IntEnum):
    """The exit codes of every command. NO means that the work was done, and the answer is no."""

    DONE = 0
    NO = 1
    BAD_INPUT = 2
    UNREACHABLE = 3
    INTERRUPTED = 130


def positive_number(text: str) -> float:
    """Parse an argument as a finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def whole_number(text: str) -> int:
    """Parse an argument as a whole number, 0 or more."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def positive_whole_number(text: str) -> int:
    """Parse an argument as a whole number above 0."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def moment(text: str) -> datetime:
    """Parse an argument as an ISO time.

    The caller puts one without an offset on the site's clock.
    """
    try:
        given = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2026-07-01T06:00") from None
    if not 1971 <= given.year <= 2200:
        raise argparse.ArgumentTypeError(f"{text!r} is not between the years 1971 and 2200")
    return given


def day(text: str) -> date:
    """Parse an argument as an ISO date."""
    when = moment(text)
    if when.hour or when.minute:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2026-07-01")
    return when.date()


def output_file(text: str) -> Path:
    """Parse the path of a file to write, so that a wrong one is refused before the work is done."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a folder; name a file")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    """Add the flag --json."""
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
