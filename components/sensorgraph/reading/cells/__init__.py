"""Parse columns of cells as times, numbers, states, labels and quality codes."""
