"""Seeing that equipment follows. What does not is left to its PLC for a while."""

from daemon.control.guard.situation import AssetState, Trouble
from daemon.site.derived.limits import Asset

_LEAST_TICKS = 3  # a takeover and a first command take two
_SETTING_TOLERANCE = 0.05  # of the range


def trouble_with(asset: Asset, state: AssetState, follow_s: float) -> Trouble | None:
    if not state.claimed:
        return Trouble("its PLC does not lend it")
    if state.command != state.usage.running:
        return Trouble(f"it did not {'start' if state.command else 'stop'} when told to", True)
    lag = asset.max_change_per_min * follow_s / 60 if asset.max_change_per_min < asset.span else 0
    is_off = (
        abs(state.setting - state.setpoint)
        > _SETTING_TOLERANCE * asset.span + asset.resolution + lag
    )
    if asset.kind != "switch" and state.on and is_off:
        return Trouble(f"it stands at {state.setting:g}, not at {state.setpoint:g}", True)
    return None


class Follower:
    def __init__(self, follow_s: float, retry_s: float) -> None:
        self._follow_s = follow_s
        self._retry_s = retry_s
        self._troubled: dict[str, tuple[float, int]] = {}  # since when, and for how many ticks
        self._benched: dict[str, tuple[float, Trouble]] = {}

    def note(self, asset: str, trouble: Trouble | None, now_s: float) -> None:
        since_s, ticks = self._troubled.pop(asset, (now_s, 0))
        if trouble is None:
            return
        if now_s - since_s >= self._follow_s and ticks + 1 >= _LEAST_TICKS:
            self._benched[asset] = now_s + self._retry_s, trouble
        else:
            self._troubled[asset] = since_s, ticks + 1

    def benched(self, now_s: float) -> dict[str, Trouble]:
        return {name: why for name, (until_s, why) in self._benched.items() if now_s < until_s}
