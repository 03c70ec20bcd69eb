"""Charts, written once for the console and every HTML report."""
