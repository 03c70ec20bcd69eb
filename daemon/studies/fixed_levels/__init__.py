"""Fixed start and stop levels for each band of the tariff, which need no daemon."""
