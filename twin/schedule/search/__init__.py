"""Differential evolution over switch times, compiled by Numba."""
