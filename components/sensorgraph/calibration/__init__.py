"""Turn errors into scores, thresholds and alarms, in NumPy alone."""
