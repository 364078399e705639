"""Search a detector's parameters without labels, and report the gain on rows that played no part in
the search.
"""
