"""From a request to a plan, in a process of its own that keeps no state."""
