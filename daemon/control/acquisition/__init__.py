"""From the plant's readings to a snapshot that can be believed, and what the meters add up to."""
