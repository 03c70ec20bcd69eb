"""For records that are spoiled: a duty pump, a spare that never runs, and a day of their logs."""

from dataclasses import replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.simulator import Simulator
from twin.steps import HOUR_S

DAY = date(2026, 5, 13)
VILLAGE = """
[JUNCTIONS]
 Out 5 0
 Town 20 12 day
[RESERVOIRS]
 Bore 10
[TANKS]
 T 50 3 0 5 16 0
[PIPES]
 Rise Out T 900 250 120
 Fall T Town 500 200 120
[PUMPS]
 Duty Bore Out HEAD c
 Spare Bore Out HEAD c
[CURVES]
 c 30 48
[STATUS]
 Spare Closed
[PATTERNS]
 day 0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.2 1.1 1.1
 day 1.2 1.1 1.0 1.0 1.1 1.3 1.5 1.4 1.1 0.9 0.8 0.6
[CONTROLS]
 LINK Duty CLOSED IF NODE T ABOVE 4.2
 LINK Duty OPEN IF NODE T BELOW 2.6
 LINK Spare CLOSED IF NODE T ABOVE 2.5
 LINK Spare OPEN IF NODE T BELOW 1.2
[TIMES]
 Hydraulic Timestep 0:15
[OPTIONS]
 Units LPS
"""
SITE = """
pumps = { Duty = {}, Spare = {} }
tariffs.grid.price_per_kwh = 0.2
tariffs.grid.bands = [{ from = "22:00", until = "06:00", price_per_kwh = 0.1 }]
history.files = [{ file = "history.csv" }]
live = { dispatch_s = 300, follow_s = 900 }
"""
LEVEL, STATE, SPARE = "T.level (m)", "Duty.running", "Spare.running"
FLOW, POWER = "Duty.flow (L/s)", "Duty.power (kW)"
MIDNIGHT, HOUR = 24, 4  # in rows


@cache
def recorded():
    """The day and the six hours before it, of a village that uses more than its model says."""
    true = VILLAGE.replace("Town 20 12", "Town 20 13").replace("1.3 1.6 1.5", "1.5 1.7 1.3")
    network = network_from_text(true, "village")
    days = Conditions.of_model(network, DAY - timedelta(days=1))
    with Simulator(network) as simulator:
        run = simulator.run(replace(days, duration_s=48 * HOUR_S))
    seconds = np.arange(18 * HOUR_S, 48 * HOUR_S + 1, 900)
    rows = [run.row_at(second) for second in seconds]
    columns = {
        LEVEL: np.interp(seconds, run.times_s, run.level_m("T")),
        STATE: run.speeds("Duty")[rows],
        SPARE: 0.0,
        FLOW: 1000 * run.flow_m3s("Duty")[rows],
        POWER: run.power_kw("Duty")[rows],
    }
    times = pd.Index(days.start + pd.to_timedelta(seconds, "s"), name="time")
    return pd.DataFrame(columns, times).round(3)


def in_si(record):
    """The record as series by signal."""
    return {name.split()[0]: each / (1000 if name == FLOW else 1) for name, each in record.items()}


def with_values(record, column, rows, values):
    record = record.copy()
    record.iloc[rows, record.columns.get_loc(column)] = values
    return record


def spoiled(record, random):
    """Spoil the record in one of the ways of real ones. Also return the signals at fault."""
    begins = random.integers(MIDNIGHT - HOUR, len(record))
    rows = slice(begins, begins + random.choice([1, 3, 2 * HOUR, 5 * HOUR, 10 * HOUR]))
    stuck = {column: record[column].iloc[begins - 1] for column in record}
    ways = [
        *((LEVEL, value) for value in (0, np.nan, stuck[LEVEL], 5, -9999)),
        *((STATE, value) for value in (0, np.nan, stuck[STATE])),
        *((meter, value) for meter in (FLOW, POWER) for value in (0, np.nan, stuck[meter])),
    ]
    column, value = ways[random.integers(len(ways))]
    changed = with_values(record, column, rows, value)
    if np.isnan(value) and random.random() < 0.7:  # and nothing else shows it
        others = {STATE, FLOW, POWER} - {column} if column != LEVEL else {FLOW, POWER}
        changed = changed.drop(columns=list(others))
    elif random.random() < 0.2:
        changed = changed.drop(record.index[random.random(len(record)) < 0.1])
    return changed, ("T.level",) if column == LEVEL else ("Duty.running", column.split()[0])
