"""Metrics, fault injection and diagnosis, in NumPy alone."""
