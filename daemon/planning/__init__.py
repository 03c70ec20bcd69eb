"""From a site to a scheduling problem, and from a plan to what people and programs read."""
