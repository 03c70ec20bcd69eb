"""Blocks, charts, units and renderers that the terminal, the console and every report share."""
