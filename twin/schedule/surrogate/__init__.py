"""The surrogate: a piecewise-linear model of the network, on which a day takes microseconds."""
