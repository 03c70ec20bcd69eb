"""Prices, once known, stay known. Every source's go through `intake` into the journal.

The loop's `book` reads them from there, `status` tells how far they reach, and `gathering` gets
them for a plan or a replay outside the daemon.
"""
