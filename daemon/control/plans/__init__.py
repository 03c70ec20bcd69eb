"""From a snapshot to the plan in force: the request, its forecast, the planner, and the book."""
