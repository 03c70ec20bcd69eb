"""Charts, tables and units, written once for the terminal, the console and every report."""
