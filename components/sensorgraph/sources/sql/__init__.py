"""Read rows from a database."""
