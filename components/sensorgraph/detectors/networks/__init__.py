"""Detectors that are neural networks, and their trainer."""
