"""Offline studies of a site: fixed levels, replay of its past, and calibration of its model."""
