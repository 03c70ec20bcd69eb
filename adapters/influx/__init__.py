"""InfluxDB 1.x, 2.x and 3: read by InfluxQL, written through a spool on disk."""
