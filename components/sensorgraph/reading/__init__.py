"""Read files, frames and public sets: first as a `Sheet` of cells, then as `Readings`.

`read.py` is the way in.
"""
