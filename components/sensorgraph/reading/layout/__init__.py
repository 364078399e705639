"""Turn a `Sheet` of cells into a table of readings, and join the tables of several files."""
