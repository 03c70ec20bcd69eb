"""What one way of running the network saves against another, with stored water valued."""
