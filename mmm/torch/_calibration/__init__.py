"""`calibrate`: thresholds for frozen layers."""
