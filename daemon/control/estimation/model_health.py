"""The evidence against the twin, kept so that a restart does not make it right again."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from daemon.control.journal.store import Journal
from twin.estimation.drift import Evidence
from twin.hydraulics.network import Network


@dataclass(frozen=True)
class ModelHealth:
    network: str
    """The digest of the file that they are about. A changed model starts afresh."""
    evidence: tuple[Evidence, ...] = ()
    distrusted: tuple[str, ...] = ()


def doubts_about(network: Network, journal: Journal | None) -> ModelHealth:
    digest = hashlib.sha256(network.text.encode()).hexdigest()[:16]
    kept = journal.load("doubts", ModelHealth) if journal else None
    return kept if kept and kept.network == digest else ModelHealth(digest)
