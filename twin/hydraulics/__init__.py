"""The description of a network, and its simulation on EPANET."""
