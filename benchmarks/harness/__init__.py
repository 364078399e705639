"""Runs suites, stores their results, and turns them into tables."""
