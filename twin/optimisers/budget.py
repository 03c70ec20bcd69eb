"""What a search may spend."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """The search ends at whichever comes first. Evaluations alone make it repeatable."""

    seconds: float | None = None
    evaluations: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is None and self.evaluations is None:
            raise ValueError("a budget needs seconds or evaluations")
