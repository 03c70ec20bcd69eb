"""Calibrate a site's network model to its history: `solve`, then `answer` and `report`."""
