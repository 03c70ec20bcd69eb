"""The cheapest pump and valve schedule. `planner.Planner` is the way in."""
