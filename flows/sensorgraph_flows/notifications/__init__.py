"""Send messages about incidents and failed runs, through an outbox on disk."""
