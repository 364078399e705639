"""Choose the rows that a model may learn from, and prepare them."""
