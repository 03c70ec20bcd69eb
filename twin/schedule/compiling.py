"""Compile a function with Numba, and keep the result for the next run."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _cache_folder() -> str:
    """Numba notices a change only in a function's own file, so all such files name the folder."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    digest = hashlib.sha256(b"".join(s for s in sources if b"@compiled" in s or b"NamedTuple" in s))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    base = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "hydrohelm")
    return str(Path(base, digest.hexdigest()[:16]))


def compiled(function: Function) -> Function:
    """Such functions never allocate, which spares them Numba's reference counting."""
    config: Any = numba.config
    jit: Any = numba.njit(fastmath=True, error_model="numpy", _nrt=False)(function)
    usual, config.CACHE_DIR = config.CACHE_DIR, _cache_folder()
    try:
        jit.enable_caching()
    except RuntimeError:
        pass  # nowhere to write: compile on each start
    finally:
        config.CACHE_DIR = usual
    return cast(Function, jit)
