"""Verdicts from the plant's own record.

The judge reads the site's keys itself, and may import nothing of what the daemon derives from them.
"""
