"""The time and the evaluations that a search may spend."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """A limit on a search's seconds, its evaluations, or both. It ends at whichever comes first.

    A search is repeatable only if evaluations are its only limit.
    """

    seconds: float | None = None
    evaluations: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is None and self.evaluations is None:
            raise ValueError("a budget needs seconds or evaluations")

    def part(self, share: float) -> "Budget":
        """Return a share of this budget."""
        evaluations = self.evaluations and max(1, round(share * self.evaluations))
        return Budget(self.seconds and share * self.seconds, evaluations)
