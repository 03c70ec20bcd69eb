"""Putting it together: site file, cycle, guard, journal, replay, console and command line."""
