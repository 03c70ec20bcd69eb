"""Compile a function with Numba, and keep the result for the next run.

Numba has no public way to do without reference counting or to replace its cache, so
pyproject.toml bounds it to the releases that were tested.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from twin.safe_files import cache_folder, replacing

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
def _cache_folder() -> Path:
    """Named after every file that goes into compiled code, so that a change to one is noticed."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    digest = hashlib.sha256(
        b"".join(
            s for s in sources if b"schedule.compiling" in s or b"numba" in s or b"NamedTuple" in s
        )
    )
    return cache_folder() / digest.hexdigest()[:16]


class _Cache(NullCache):
    """One function's machine code, in a file with a checksum for each signature.

    Numba's own cache raises on a file that is cut short or cannot be written, and runs one that
    is damaged. Here the function is compiled again, and the file is replaced if it can be.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(sig, target_context.codegen())
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, _, code = stored.partition(b"\n")
        if checksum != _checksum(path, code):
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses, which hold only in this process
            return
        path, code = self._path(sig, cres.codegen), dumps(cres._reduce())
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(_checksum(path, code) + b"\n" + code)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        key = repr((versions, codegen.magic_tuple(), signature))  # the tuple names the processor
        return _cache_folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.bin"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).hexdigest().encode()


def compiled(function: Function) -> Function:
    """For a function that Python calls."""
    jit: Any = _njit(**OPTIONS)(function)
    jit._cache = _Cache(function)
    return cast(Function, jit)


def helper(function: Function) -> Function:
    """For a function that only compiled code calls."""
    return cast(Function, _njit(**OPTIONS, no_cpython_wrapper=True)(function))


def inlined(function: Function) -> Function:
    """For a helper of the innermost loop, where passing tuples of arrays is most of the work."""
    return cast(Function, _njit(**OPTIONS, no_cpython_wrapper=True, forceinline=True)(function))
