"""A whole model at work: its stream, scores, events and their diagnosis."""
