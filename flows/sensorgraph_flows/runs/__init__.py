"""Let flows run unattended: one at a time, with a record of how each ended."""
