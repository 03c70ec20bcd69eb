"""The guard, and the limits and history that it judges by. Nothing here reads or writes."""
