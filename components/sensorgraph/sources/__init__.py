"""Live systems -> readings. A source only ever reads."""
