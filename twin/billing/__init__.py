"""Money: tariffs, what they mean over a horizon, and the bill for a run."""
