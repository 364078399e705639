"""A simulated plant whose true graph and faults are known."""
