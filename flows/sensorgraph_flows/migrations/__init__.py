"""The migrations that need Prefect, which the library's `migrations` may not import."""
