"""What the journal holds, as an operator wants to read it. No HTTP in here."""
