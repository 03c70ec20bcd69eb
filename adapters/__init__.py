"""The outside world, behind the small protocols of `adapters.ports`."""
