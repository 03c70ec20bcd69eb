"""The instruments between the plant and its PLC: noisy, and at times broken."""

from collections.abc import Callable
from random import Random

from adapters.ports import Quality, Reading
from adapters.signals import split

SensorFault = Callable[[float], Reading]
"""What a broken sensor makes of the value that a sound one would give."""


class Sensors:
    def __init__(self, level_noise_m: float = 0.0, meter_noise: float = 0.0, seed: int = 0) -> None:
        self.faults: dict[str, SensorFault] = {}
        self._level_noise_m = level_noise_m
        self._meter_noise = meter_noise
        self._random = Random(seed)

    def read(self, signal: str, true_value: float | None) -> Reading:
        if true_value is None:
            return Reading(float("nan"), Quality.BAD, "the plant has no such signal")
        value, quantity = true_value, split(signal)[1]
        if quantity == "level":
            value += self._random.gauss(0, self._level_noise_m)
        elif quantity in ("flow", "demand", "pressure", "power"):
            value *= self._random.gauss(1, self._meter_noise)
        return self.faults.get(signal, Reading)(value)
