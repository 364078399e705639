"""Errors -> scores -> thresholds -> alarms, in NumPy alone."""
