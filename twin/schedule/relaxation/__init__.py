"""The linear relaxation of a scheduling problem, and its three uses.

`programme` shares each period among combinations of pumps. `rounding` makes a first schedule of its
answer, `least_cost` an estimate of what any schedule could save, and `usual_day` the terminal cost.
"""
