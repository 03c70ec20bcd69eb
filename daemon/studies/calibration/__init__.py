"""Calibrating a site: `problem`, then the twin's method, then `answer`, `text` and `report`."""
