"""The network, and EPANET held in memory to simulate it."""
