"""The daemon as a long-running process: start-up, reloads, periodic jobs and monitoring."""
