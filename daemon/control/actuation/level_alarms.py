"""What an operator must know of start and stop levels that are not as they should be."""

from __future__ import annotations

from daemon.control.records.cycle import Alarm
from daemon.control.records.levels import Holding


def changed(name: str, holding: Holding) -> Alarm:
    words = _stands(name, holding)
    words += ". That was set in SCADA or by the PLC, so Hydrohelm leaves it alone"
    if ours := " and ".join(quantity.replace("_", " ") for quantity in holding.ours):
        words += f". We wrote its {ours}; {_own(holding)}"
    is_safe = holding.pair.gap_m > 0 and holding.is_wide_enough(holding.pair)
    words += ". They are too close for its starts" * (not is_safe)
    return Alarm(f"levels:{name}", words, "warning" if is_safe else "critical")


def left_behind(name: str, holding: Holding) -> Alarm:
    words = (
        f"{_stands(name, holding)}. That is a pair that Hydrohelm writes, and this journal has no "
        "record of the site's own: it was lost, or a second daemon is running. Enter the site's "
        "own levels in SCADA, and accept them on the console"
    )
    return Alarm(f"levels:{name}", words, "critical")


def not_put_back(name: str, holding: Holding) -> Alarm:
    words = f"{name} was last seen on {holding.pair.start_m:.2f} and {holding.pair.stop_m:.2f} m"
    words += ", and a write may still be on its way" * bool(holding.sent)
    return Alarm(
        f"levels:{name}", f"{words}. Hydrohelm cannot put its levels back for now; {_own(holding)}"
    )


def _stands(name: str, holding: Holding) -> str:
    return f"{name} starts at {holding.pair.start_m:.2f} m and stops at {holding.pair.stop_m:.2f} m"


def _own(holding: Holding) -> str:
    return f"the site's own are {holding.own.start_m:.2f} and {holding.own.stop_m:.2f} m"
