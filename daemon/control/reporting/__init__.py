"""What the loop tells the world: status, alarms, logs and points for InfluxDB."""
