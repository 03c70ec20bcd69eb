"""OPC UA as a client. `address` is light to import; the rest brings in asyncua."""
