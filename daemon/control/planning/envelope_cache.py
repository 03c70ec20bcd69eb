"""Keep the envelopes that trials have found, since on a large network those take a minute."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from pydantic import TypeAdapter

import twin
from twin.level_control.envelopes import Envelopes
from twin.safe_files import cache_folder, replacing

_WORTH_A_FILE_S = 2
_AS_JSON = TypeAdapter(Envelopes)
_known: dict[str, Envelopes] = {}


def remembered(inputs: str, find: Callable[[], Envelopes]) -> Envelopes:
    """Return what `find` gives, which must depend on `inputs` and on the twin's code alone.

    A file that is damaged or cannot be written only costs the time to find them again.
    """
    if (key := _digest(inputs.encode())) not in _known:
        path = cache_folder() / "envelopes" / _digest(key.encode(), _code())
        began_s = time.process_time()
        _known[key] = _stored(path) or find()
        if time.process_time() - began_s >= _WORTH_A_FILE_S:
            _store(path, _AS_JSON.dump_json(_known[key]))
    return _known[key]


def _stored(path: Path) -> Envelopes | None:
    with suppress(OSError):
        checksum, _, text = path.read_bytes().partition(b"\n")
        if checksum == _digest(path.name.encode(), text).encode():
            return _AS_JSON.validate_json(text)
    return None


def _store(path: Path, text: bytes) -> None:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(_digest(path.name.encode(), text).encode() + b"\n" + text)


@cache
def _code() -> bytes:
    """The source of the twin, and of the module that states the trials."""
    paths = [*Path(twin.__file__).parent.rglob("*.py"), Path(__file__).with_name("envelopes.py")]
    return b"".join(path.read_bytes() for path in sorted(paths))


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
