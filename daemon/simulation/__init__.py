"""A site's simulated plant, and the daemon in front of it: for `plc`, the demos and the drills."""
