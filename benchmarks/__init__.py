"""Every measurement in the manual. Start with `python -m benchmarks list`."""
