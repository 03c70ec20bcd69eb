"""The methods of the pump-scheduling paper: its penalties, encodings, searches and skeleton."""
