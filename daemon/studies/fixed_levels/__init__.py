"""Find start and stop levels for each band of the tariff, which work without the daemon."""
