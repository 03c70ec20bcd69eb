"""For the live loop: two pumps, a tower and a regulated valve, planned in a moment."""

from tests.towns.build import Town

NETWORK = """
[JUNCTIONS]
 Out 0 0
 Green 5 14
 Above 5 0
 Lane 0 3
[RESERVOIRS]
 Spring 5
[TANKS]
 Tower 40 2.5 0 5 12 0
[PIPES]
 Rise Out Green 300 250 120 0 Open
 Stem Green Tower 200 250 120 0 Open
 Spur Green Above 200 150 120 0 Open
[PUMPS]
 Duty Spring Out HEAD Curve
 Assist Spring Out HEAD Curve
[VALVES]
 Reducer Above Lane 150 PRV 25 0
[STATUS]
 Duty Closed
 Assist Closed
[CURVES]
 Curve 30 40
[CONTROLS]
 LINK Duty OPEN IF NODE Tower BELOW 2
 LINK Duty CLOSED IF NODE Tower ABOVE 4
 LINK Assist OPEN IF NODE Tower BELOW 1.4
 LINK Assist CLOSED IF NODE Tower ABOVE 3
[TIMES]
 Duration 24:00
 Hydraulic Timestep 0:15
[OPTIONS]
 Units LPS
[END]
"""

SITE = """
pumps.Duty = { max_starts = 6, min_run_minutes = 20, min_rest_minutes = 10 }
pumps.Assist = { max_starts = 6, min_run_minutes = 20, min_rest_minutes = 10 }
tanks.Tower = { min_level_m = 1, max_level_m = 4.6 }
tariffs.grid.price_per_kwh = 0.2
planner = { horizon_hours = 6, seconds = 0.3, workers = 1 }
live = { mode = "control", dispatch_s = 60, follow_s = 180, replan_min = 60 }
"""
VILLAGE = Town(NETWORK, SITE)
