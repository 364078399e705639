"""What a machine does by the clock, after a delay, at a changeover or in a cycle."""
