"""For the planner's choices: two sources, three pumps, a gated valve and two tanks."""

HAMLET = """
[JUNCTIONS]
Works 10 0
Centre 20 14 day
Low 5 0
Quay 5 4 day
Bore 15 0
[RESERVOIRS]
River 10
Wells 12
[TANKS]
High 60 3 0 6 14 0
Small 30 2 0 4 8 0
[PIPES]
Main Works Centre 1200 300 120
Riser Centre High 500 300 120
Link Bore Centre 600 200 120
Drop Low Small 400 100 120
Front Small Quay 300 150 120
[PUMPS]
A River Works HEAD big
B River Works HEAD big
W Wells Bore HEAD small
[VALVES]
Gate Centre Low 100 TCV 5 0
[CURVES]
big 30 58
small 18 55
eff 10 55
eff 30 78
eff 55 60
[PATTERNS]
day 0.5 0.4 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.2 1.1 1.1 1.2 1.1 1 1 1.1 1.3 1.5 1.4 1.2 1 0.8 0.6
price 1 1 1 1 1 1 2 2 2 2 2 2 2 2 2 2 2 4 4 4 2 2 1 1
[ENERGY]
Global Price 0.1
Global Pattern price
Pump A Efficiency eff
Pump B Efficiency eff
[STATUS]
B Closed
W Closed
[CONTROLS]
LINK A OPEN IF NODE High BELOW 2.8
LINK A CLOSED IF NODE High ABOVE 4.5
LINK Gate OPEN IF NODE Small BELOW 1.9
LINK Gate CLOSED IF NODE Small ABOVE 3.2
[TIMES]
Duration 24:00
Hydraulic Timestep 0:30
[OPTIONS]
Units LPS
"""

TENTHS = "tanks = { High.min_level_m = 0.6, Small.min_level_m = 0.4 }\npressure.min_m = 10"
PUMPS = "[pumps.A]\n[pumps.B]\n[pumps.W]\n[valves.Gate]\n"
