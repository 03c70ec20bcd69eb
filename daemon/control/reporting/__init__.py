"""What the loop tells the world: status, alarms, savings and points for InfluxDB."""
