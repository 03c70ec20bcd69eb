"""Running unattended: logs, health and metrics, systemd, and the alarm webhook."""
