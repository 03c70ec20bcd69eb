"""Data acquisition: read the plant, validate the readings, watch limits, and total the meters."""
