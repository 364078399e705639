"""Detectors that are solved with linear algebra, and need no PyTorch."""
