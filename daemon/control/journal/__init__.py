"""The SQLite journal: what the daemon saw, planned and wrote, and what operators did."""
