"""The guard. Nothing here reads or writes."""
