"""The receding-horizon optimisation: from a plan request to the plan in force.

In the loop, `requests` and `forecast_provider` build the request, and `plan_manager` decides when
to replan and which plan to follow. `maker` solves the problem, in a process of its own that keeps
no state.
"""
