"""A site as an allocation problem, and the answer as JSON, text and a report."""
