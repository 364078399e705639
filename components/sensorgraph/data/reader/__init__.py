"""One reader for every export: file -> `Sheet` of cells -> `Readings`. `read.py` is the way in."""
