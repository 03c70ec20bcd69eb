"""What SCADA would have logged of a true network, by plain toolkit calls with none of our code."""

import os
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import epanet
import numpy as np
import pandas as pd

from tests.twin.hydraulics.plain_epanet import (
    FIRST_ERROR,
    FIRST_METRIC,
    UNITS_PER_CFS,
    give_pumps_their_stated_power,
)

MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
NOISE = {"level": 0.02, "pressure": 0.3, "flow": 0.02, "power": 0.02}
UNITS = {"level": " (m)", "pressure": " (m)", "flow": " (m3/s)", "power": " (kW)"}
LINK_CODES = {"flow": 8, "running": 11, "setting": 12, "power": 13}
NODES, PATTERNS, ELEVATION, HEAD = 0, 3, 0, 10
DURATION, HYDRAULIC_STEP, PATTERN_STEP, PATTERN_START, REPORT_STEP, START_CLOCK = 0, 1, 3, 4, 5, 10


def recorded(text, signals, days, step_s=3600, seed=0, demand=1.0, solve_s=300):
    """A series in SI units for each signal. With a `step_s` of None, there is a row for each solve.

    Demand is never quite the file's: its day has another shape, and each day and hour differ.
    """
    project = epanet.EN_createproject()[1]

    def call(name, *arguments):
        code, *results = getattr(epanet, f"EN_{name}")(project, *arguments)
        assert code < FIRST_ERROR, f"EPANET error {code} in {name}"
        return results[0] if results else None

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "true.inp").write_text(text, encoding="utf-8")
        call("open", str(Path(folder, "true.inp")), os.devnull, "")
    give_pumps_their_stated_power(project)
    for what, value in (
        (DURATION, days * 86_400),
        (REPORT_STEP, solve_s),
        (HYDRAULIC_STEP, solve_s),
    ):
        call("settimeparam", what, value)
    _vary_demand(call, days, demand, np.random.default_rng(seed))
    units, clock_s = call("getflowunits"), call("gettimeparam", START_CLOCK)
    metre, m3s = 0.3048 if units < FIRST_METRIC else 1, 0.028317 / UNITS_PER_CFS[units]

    def read(name, quantity):
        if quantity in ("level", "pressure"):
            node = call("getnodeindex", name)
            return (
                call("getnodevalue", node, HEAD) - call("getnodevalue", node, ELEVATION)
            ) * metre
        value = call("getlinkvalue", call("getlinkindex", name), LINK_CODES[quantity])
        return {"flow": value * m3s, "running": float(value > 0)}.get(quantity, value)

    rows = {}
    call("openH")
    call("initH", 0)
    while True:
        second = call("runH")
        if step_s is None or second % step_s == 0:
            rows[clock_s + second] = [read(*signal.rsplit(".", 1)) for signal in signals]
        if call("nextH") <= 0:
            break
    for name in ("closeH", "close", "deleteproject"):
        call(name)
    return pd.DataFrame(rows.values(), MONDAY + pd.to_timedelta(list(rows), "s"), signals)


def _vary_demand(call, days, level, random):
    step_s, used = call("gettimeparam", PATTERN_STEP), set()
    for node in range(1, call("getcount", NODES) + 1):
        if call("getnodetype", node) == 0:
            categories = range(1, call("getnumdemands", node) + 1)
            used |= {call("getdemandpattern", node, k) or call("getoption", 23) for k in categories}
    hours = np.arange((days + 1) * 86_400 // step_s) * step_s // 3600
    for pattern in sorted(map(int, used - {0})):
        periods = range(1, call("getpatternlen", pattern) + 1)
        own = np.resize([call("getpatternvalue", pattern, k) for k in periods], len(hours))
        shape = 0.12 * np.sin(2 * np.pi * (hours / 12 + random.random()))
        by_day, by_hour = random.normal(0, 0.06, days + 1), random.normal(0, 0.08, hours[-1] + 1)
        factors = level * own * np.exp(shape + by_day[hours // 24] + by_hour[hours])
        call("setpattern", pattern, factors.tolist(), len(factors))


def noisy(frame, seed=0):
    """With 2 cm on levels, 0.3 m on pressures, and 2% on flows and power."""
    random, frame = np.random.default_rng(seed), frame.copy()
    for signal in frame:
        quantity = signal.rsplit(".", 1)[1]
        errors = random.normal(0, NOISE.get(quantity, 0), len(frame))
        frame[signal] += errors * (frame[signal] if quantity in ("flow", "power") else 1)
    return frame


def on_change(frame):
    """A value is logged when it has left a dead band about the last one."""
    frame = frame.copy()
    for signal in frame:
        band = {"level": 0.03, "pressure": 0.3}.get(signal.rsplit(".", 1)[1])
        values, last = frame[signal].to_numpy().copy(), np.inf
        for row, value in enumerate(values):
            if abs(value - last) > (band or 0.01 * abs(value)):
                last = value
            else:
                values[row] = np.nan
        frame[signal] = values
    return frame


def write_csv(frame, path):
    headings = [signal + UNITS.get(signal.rsplit(".", 1)[1], "") for signal in frame]
    frame.to_csv(path, index_label="time", header=headings)
    return path
