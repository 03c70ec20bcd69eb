"""Fault drills: the daemon against a simulated PLC that misbehaves, judged by the plant."""
