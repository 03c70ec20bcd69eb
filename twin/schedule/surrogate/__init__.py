"""A table of the network from steady-state solves, on which a day takes microseconds."""
