"""The desk at which operators give their orders."""
