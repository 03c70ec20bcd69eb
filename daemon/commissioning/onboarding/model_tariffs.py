"""The prices of a network file's [ENERGY] section, as the tariffs and meters of a site file."""

from itertools import groupby
from statistics import mode
from typing import Any

from twin.hydraulics.network import Network
from twin.steps import DAY_S

Tables = dict[str, dict[str, Any]]


def tariffs_of_model(network: Network) -> tuple[Tables, Tables] | None:
    """None if a tariff cannot say the same, as for prices that differ from day to day.

    A pump with no price is given the dearest of the others.
    """
    days = {name: _daily_prices(network, name) for name in network.pumps}
    if None in days.values() or network.demand_charge_per_kw:
        return None
    sharing: dict[tuple[float, ...], list[str]] = {}
    dearest = max((prices or () for prices in days.values()), key=sum)
    for name, prices in days.items():
        sharing.setdefault(prices if prices and any(prices) else dearest, []).append(name)
    if len(sharing) == 1:
        return {"grid": _tariff(*sharing)}, {}
    tariffs = {f"tariff{k}": _tariff(prices) for k, prices in enumerate(sharing, 1)}
    meters = {
        f"meter{k}": {"pumps": pumps, "tariff": f"tariff{k}"}
        for k, pumps in enumerate(sharing.values(), 1)
    }
    return tariffs, meters


def _daily_prices(network: Network, name: str) -> tuple[float, ...] | None:
    """By minute of the clock."""
    pump, times = network.pumps[name], network.times
    factors, step_s = network.patterns[pump.price_pattern], times.pattern_step_s
    offset_s = times.pattern_start_s - times.start_clock_s
    if len(set(factors)) > 1:
        if DAY_S % step_s or step_s % 60 or offset_s % 60:
            return None
        shift = DAY_S // step_s % len(factors)
        if factors != factors[shift:] + factors[:shift]:
            return None
    periods = ((second + offset_s) // step_s % len(factors) for second in range(0, DAY_S, 60))
    return tuple(float(f"{pump.price_per_kwh * factors[period]:.9g}") for period in periods)


def _tariff(prices: tuple[float, ...]) -> dict[str, Any]:
    usual, bands, minute = mode(prices), [], 0
    for price, minutes in groupby(prices):
        start, minute = minute, minute + len(list(minutes))
        if price != usual:
            bands.append({"from": _clock(start), "until": _clock(minute), "price_per_kwh": price})
    return {"price_per_kwh": usual} | ({"bands": bands} if bands else {})


def _clock(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"
