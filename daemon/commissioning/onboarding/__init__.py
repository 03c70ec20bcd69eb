"""First steps with a network: writing its site file, and checking it."""
