"""The optimisation problem, stated once: its decisions, constraints and costs."""
