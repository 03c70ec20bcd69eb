"""The hard limits, a file for each subject, in plain Python and apart from the search."""
