"""The demo scenarios, and the rig that puts the daemon in front of a simulated plant."""
