"""Replaying history: is the twin right, and what would the daemon have saved?

    sources -> spans -> reconstruction -> accuracy, and closed_loop -> summary -> report

Nothing here holds a writer for a real PLC.
"""
