"""Bringing a site into service: `init`, `check` and `test-plc`, the drills, and the demos."""
