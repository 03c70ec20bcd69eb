"""The vocabulary of the PLC contract. A signal is named "ID.quantity"."""

WRITTEN = frozenset({"claim", "command", "setpoint", "heartbeat", "owner"})
FLAGS = frozenset({"running", "remote", "available", "claim", "command"})
COUNTERS = frozenset({"starts", "heartbeat", "owner"})

LARGEST_COUNT = 32767  # fits the INT of any PLC
NO_OWNER = 0


def split(signal: str) -> tuple[str, str]:
    """The id and the quantity. An EPANET id may itself hold a dot."""
    name, _, quantity = signal.rpartition(".")
    return name, quantity
