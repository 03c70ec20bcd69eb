"""Source allocation: the inlet valve settings that buy the cheapest water."""
