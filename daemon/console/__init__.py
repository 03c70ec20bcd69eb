"""The operator's console and its JSON API, in a process of their own."""
