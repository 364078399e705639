"""Scale columns, and impute readings that are missing or rounded."""
