"""How fast each tank has lately fallen."""

from collections import defaultdict, deque
from collections.abc import Mapping
from itertools import pairwise

_SAMPLE_S = 600  # long enough for a sensor's noise not to count
_KEPT_S = 7200


class Falls:
    def __init__(self) -> None:
        self._samples: dict[str, deque[tuple[float, float]]] = defaultdict(deque)

    def note(self, levels_m: Mapping[str, float], now_s: float) -> None:
        for tank, level_m in levels_m.items():
            samples = self._samples[tank]
            if not samples or now_s - samples[-1][0] >= _SAMPLE_S:
                samples.append((now_s, level_m))
            while now_s - samples[0][0] > _KEPT_S:
                samples.popleft()

    @property
    def fastest_m_per_s(self) -> dict[str, float]:
        return {
            tank: max([0.0, *((a_m - b_m) / (b_s - a_s) for (a_s, a_m), (b_s, b_m) in pairwise(s))])
            for tank, s in self._samples.items()
        }
