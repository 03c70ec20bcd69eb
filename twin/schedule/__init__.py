"""The search for the cheapest pump and valve schedule. `planner.Planner` is the way in.

The problem that it solves is stated in `twin.formulation`. docs/method.md describes the search.
"""
