"""The daemon's side of the PLC contract. It writes only what the guard has passed."""
