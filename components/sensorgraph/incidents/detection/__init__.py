"""Find what a person should be told about: sudden faults, lasting changes, and a feed that
fails.
"""
