"""Replay a site's history, to see if the twin is right and what the daemon would have saved.

    history -> spans -> reconstruction -> accuracy, and closed_loop -> summary -> report

Nothing here holds a writer for a real PLC.
"""
