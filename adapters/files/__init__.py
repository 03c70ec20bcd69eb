"""Files as people and other programs save them: text, time series and CSV."""
