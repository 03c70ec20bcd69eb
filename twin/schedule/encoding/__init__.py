"""A schedule as rows of integers, and the repair that keeps the limits on switching."""
