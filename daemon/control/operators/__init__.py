"""Operators' orders, and the desk at which they are given."""
