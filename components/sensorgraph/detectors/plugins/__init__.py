"""Find the code of a detector that a user brings, by its import path or its entry point."""
