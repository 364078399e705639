"""Turn the bytes of a file into a `Sheet` of cells."""
