"""General searches that know nothing of water. Each minimises a fitness between bounds."""
