"""Decide what becomes of models over time: the review of new rows, and the promotion gate."""
