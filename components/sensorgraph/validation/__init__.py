"""Check whether data is fit to learn from: grades, the Great Expectations suite, and drift."""
