"""What the steps of the cycle hand to one another, and what the journal keeps of it."""
