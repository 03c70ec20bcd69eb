"""Fixed start and stop levels for each band of a tariff. `solve.py` reads as the method does."""
