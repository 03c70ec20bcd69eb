"""Read a site's recorded history, for replay and calibration."""
