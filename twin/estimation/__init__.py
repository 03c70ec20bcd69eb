"""Keeping the twin in step with the real network: demand by zone, pump wear, bursts and drift."""
