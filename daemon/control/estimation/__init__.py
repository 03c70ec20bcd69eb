"""State estimation and demand forecasting, which come before every plan. Start at `tracker`."""
