"""Compile a function with Numba, and keep the result for the next run."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# None of these functions allocates, which spares them Numba's reference counting.
OPTIONS: dict[str, Any] = {
    "fastmath": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_njit: Any = numba.njit


@cache
def _cache_folder() -> str:
    """Numba notices a change only in a function's own file, so all such files name the folder."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    digest = hashlib.sha256(
        b"".join(
            s for s in sources if b"schedule.compiling" in s or b"numba" in s or b"NamedTuple" in s
        )
    )
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    base = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "hydrohelm")
    return str(Path(base, digest.hexdigest()[:16]))


def compiled(function: Function) -> Function:
    """For a function that Python calls."""
    config: Any = numba.config
    jit: Any = _njit(**OPTIONS)(function)
    usual, config.CACHE_DIR = config.CACHE_DIR, _cache_folder()
    try:
        jit.enable_caching()
    except RuntimeError:
        pass  # nowhere to write: compile on each start
    finally:
        config.CACHE_DIR = usual
    return cast(Function, jit)


def helper(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return cast(Function, _njit(**OPTIONS, no_cpython_wrapper=True)(function))


def inlined(function: Function) -> Function:
    """For a helper of the innermost loop, where passing tuples of arrays is most of the work."""
    return cast(Function, _njit(**OPTIONS, no_cpython_wrapper=True, forceinline=True)(function))
