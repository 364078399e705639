"""Find what is not normal operation in a history, without labels, so that no model learns it."""
