"""Real servers for the tests, on loopback. `python -m tests.servers.install` fetches them."""
