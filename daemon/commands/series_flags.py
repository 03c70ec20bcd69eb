"""The flags that say how to read a file of time series, one for each setting of the reader."""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from dataclasses import Field, fields
from typing import Any, get_args

from adapters.files.layout import Layout, flag_name

_LISTS = {"good": "MARK", "gaps": "WORD", "states": "WORD=NUMBER"}
_METAVARS = _LISTS | {"separator": "CHARACTER"}


def add_series_flags(parser: argparse.ArgumentParser, prefix: str = "") -> None:
    """Add a flag for each setting of `Layout`.

    With a `prefix`, such as "weather-", they are for a second file, and are left out of the help.
    """
    group = parser.add_argument_group(
        None if prefix else "how to read a file (needed only if a message asks for them)"
    )
    order = group.add_mutually_exclusive_group()
    for flag, value, month in (("day-first", True, "February"), ("month-first", False, "January")):
        order.add_argument(
            f"--{prefix}{flag}",
            action="store_const",
            const=value,
            dest=_dest(prefix, "day_first"),
            help=argparse.SUPPRESS if prefix else f"01/02/2024 is in {month}",
        )
    for key in (each for each in fields(Layout) if each.name != "day_first"):
        words = key.metadata["description"] + " It can be repeated." * (key.name in _LISTS)
        flag = f"--{prefix}{flag_name(key.name)}"
        group.add_argument(flag, help=argparse.SUPPRESS if prefix else words, **_form(key))


def layout_from(args: argparse.Namespace, prefix: str = "") -> Layout:
    """Collect the flags that `add_series_flags` added with this prefix into a `Layout`."""
    given = {key: getattr(args, _dest(prefix, key)) for key in vars(Layout())}
    for key in _LISTS:
        if given[key] is not None:
            given[key] = (dict if key == "states" else tuple)(given[key])
    return Layout(**given)


def _dest(prefix: str, key: str) -> str:
    return (prefix + flag_name(key)).replace("-", "_")


def _form(key: Field[Any]) -> dict[str, Any]:
    if key.name in _LISTS:
        kind = _word_and_number if key.name == "states" else str
        return {"action": "append", "type": kind, "metavar": _LISTS[key.name]}
    choices = get_args(get_args(key.type)[0])
    return {
        "choices": choices or None,
        "type": type(choices[0]) if choices else str,
        "metavar": "|".join(map(str, choices)) or _METAVARS.get(key.name, "NAME"),
    }


def _word_and_number(text: str) -> tuple[str, float]:
    word, _, number = text.rpartition("=")
    with suppress(ValueError):
        if word.strip() and math.isfinite(float(number)):
            return word, float(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a word and its number, like Fault=0")
