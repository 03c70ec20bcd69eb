"""Turn what the journal holds into what an operator reads. Nothing here knows of HTTP."""
