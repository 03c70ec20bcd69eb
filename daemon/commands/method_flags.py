"""The flags that override a site's [method] table."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from twin.errors import InputError

if TYPE_CHECKING:
    from daemon.site.model import Site

_KEYS = ("search", "encoding", "rule", "skeleton", "penalty", "preset", "from_own_rules")


def add_method_flags(parser: argparse.ArgumentParser, *, one_search: bool = True) -> None:
    """Add the flags that choose and set up the paper's searches.

    A command that runs every search passes `one_search=False`, and gets no flag to choose one.
    """
    group = parser.add_argument_group("the paper's methods (see docs/paper-methods.md)")
    switch = argparse.BooleanOptionalAction
    if one_search:
        searches = ["default", "ga", "dds", "de"]
        group.add_argument("--search", choices=searches, help="ga, dds and de are the paper's")
        group.add_argument("--skeleton", action=switch, help="search on a reduced model first")
    group.add_argument(
        "--encoding", choices=["hourly", "switch-times"], help="how a schedule is written as genes"
    )
    group.add_argument("--rule", type=Path, metavar="FILE", help="a schedule to start from")
    group.add_argument("--from-own-rules", action=switch, help="start from the file's controls")
    add_penalty_flags(group)


def add_penalty_flags(parser: argparse._ActionsContainer) -> None:
    """Add the flags that choose the paper's penalties and their thresholds."""
    parser.add_argument(
        "--penalty",
        choices=["fuzzy", "death"],
        help="fuzzy grows with a breach; death is one constant",
    )
    parser.add_argument(
        "--preset", choices=["site", "paper"], help="whose thresholds the penalties use"
    )


def with_method_flags(site: Site, args: argparse.Namespace) -> Site:
    """Return a copy of the site with the given flags in its [method] table.

    A flag that the chosen search would ignore is refused.
    """
    given = {key: value for key in _KEYS if (value := getattr(args, key, None)) is not None}
    method = site.method.model_copy(update=given)
    unused = [key for key in method.unused_keys() if key in given]
    if unused and hasattr(args, "search"):
        flag = unused[0].replace("_", "-")
        raise InputError(f"--{flag} is for the paper's searches; add --search ga, dds or de")
    return site.model_copy(update={"method": method})
