"""Kinds of signal: how each sensor's readings become the columns that a detector learns from."""
