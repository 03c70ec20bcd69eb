"""Read a site's recorded history from files, servers or its journal, for replay and calibration."""
