"""A town in two zones, what its SCADA logs, and a way to calibrate a stale model of it."""

from functools import cache

from tests.towns.build import swapped
from tests.twin.calibration.recorded import MONDAY, recorded
from twin.calibration.calibrate import calibrate
from twin.calibration.history import History
from twin.estimation.screening.record import Screening
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.reading import network_from_text

DAYS = 4
TRUE = """
[JUNCTIONS]
 Outlet  5   0
 Square  20  22  day
 Low     10  0
 Valley  10  6   day
 Top     70  8   day
[RESERVOIRS]
 Works  10
[TANKS]
 Tower  50  3  0  6  18  0
 Hill   95  2  0  5  12  0
[PIPES]
 Rising  Outlet  Square  2500  250  110
 Riser   Square  Tower   400   250  110
 Down    Square  Low     300   150  110
 Upper   Hill    Top     1500  100  110
[PUMPS]
 Duty     Works   Outlet  HEAD lift
 Standby  Works   Outlet  HEAD lift
 Booster  Square  Hill    HEAD boost
[VALVES]
 Reducer  Low  Valley  150  PRV  25
[STATUS]
 Standby  Closed
[CURVES]
 lift   0   75
 lift   60  55
 lift   90  30
 boost  20  46
[PATTERNS]
 day  0.5 0.5 0.5 0.5 0.6 0.9 1.3 1.5 1.4 1.2 1.1 1.1
 day  1.1 1.1 1.0 1.0 1.1 1.3 1.4 1.3 1.1 0.9 0.7 0.6
[CONTROLS]
 LINK Duty OPEN IF NODE Tower BELOW 2.5
 LINK Duty CLOSED IF NODE Tower ABOVE 5
 LINK Booster OPEN IF NODE Hill BELOW 1.5
 LINK Booster CLOSED IF NODE Hill ABOVE 4
[OPTIONS]
 Units LPS
 Pattern day
"""
STALE = swapped(
    TRUE, (" boost  20  46", " boost  20  54"), ("6  18", "6  22"), ("100  110", "100  140")
)
STATES = ("Tower.level", "Hill.level", "Duty.running", "Standby.running", "Booster.running")
PRESSURES = ("Outlet.pressure", "Square.pressure", "Top.pressure", "Low.pressure")
SIGNALS = (*STATES, *PRESSURES, "Duty.flow", "Booster.flow", "Duty.power", "Booster.power")


@cache
def _logged(text, signals, step_s, seed):
    return recorded(text, signals, DAYS, step_s, seed)


def logged(text=TRUE, signals=SIGNALS, step_s=3600, seed=0):
    return _logged(text, signals, step_s, seed).copy()


def calibrated(text, frame, **more):
    network = network_from_text(text, "town.inp")
    series = {signal: each.dropna() for signal, each in frame.items()}
    measured = Screening(network).of(series, keeps_zeros=True)
    return calibrate(History(network, measured, Conditions(MONDAY, DAYS * 86_400 - 1), **more))


def finding(made, kind, name):
    """Of a group of pipes, `name` is one of them."""
    (found,) = (f for f in made.findings if f.kind == kind and name in (f.pipes or [f.name]))
    return found
