"""Is this data fit to learn from? Grades, the Great Expectations suite, and drift."""
