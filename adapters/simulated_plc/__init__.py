"""The simulated PLC: a plant of its own, the PLC's side of the contract, and an OPC UA server."""
