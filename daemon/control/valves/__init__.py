"""Allocation and rationing in the live loop."""
