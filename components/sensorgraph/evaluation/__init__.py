"""Measure how good a model is: metrics, fault injection and assessment."""
