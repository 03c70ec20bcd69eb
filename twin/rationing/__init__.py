"""Rationing: the valve settings that share out a shortage."""
