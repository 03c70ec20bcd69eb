"""The demo scenarios, and how they are shown."""
