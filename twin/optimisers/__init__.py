"""Searches that know no water: each looks for the lowest fitness inside a box."""
