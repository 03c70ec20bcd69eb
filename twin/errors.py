"""The errors and warnings that users see without a traceback, and help with their wording."""

import logging
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from functools import lru_cache
from itertools import islice

_MOST_NAMED = 6


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the file, the place and the cause.

    A command prints the message and exits with code 2.

    Example:
        >>> try:
        ...     hydrohelm.load_site("nowhere.toml")
        ... except hydrohelm.InputError as error:
        ...     print(error)
        nowhere.toml: ...
    """


class PlannerError(Exception):
    """The planner returned no plan. The message says why."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a hint to end a message with, such as "; did you mean 'T1'?", or else ""."""
    names = list(known)
    by_folded = {name.casefold(): name for name in names}
    if close := get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5):
        return f"; did you mean {by_folded[close[0]]!r}?"
    if not names:
        return ""
    return f"; choose from {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}"


def require_known(source: str, kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise InputError for the first of `names` that is no `kind` in the network file `source`."""
    for name in names:
        if name not in known:
            raise InputError(f"{source}: has no {kind} {name!r}{suggestion(name, known)}")


def some(names: Collection[str]) -> str:
    """List the first few names for a message, and count the rest."""
    more = len(names) - _MOST_NAMED
    return ", ".join(islice(names, _MOST_NAMED)) + f" and {more:,} more" * (more > 0)


@lru_cache(maxsize=64)
def warn_once(message: str) -> None:
    """Log a warning about a user's input, unless the same one was logged recently."""
    logging.getLogger("hydrohelm").warning(message)
