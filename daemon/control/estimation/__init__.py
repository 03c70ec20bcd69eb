"""The cycle's "estimate and forecast" step."""
