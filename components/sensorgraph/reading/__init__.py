"""Files, frames and public sets -> `Sheet` of cells -> `Readings`. `read.py` is the way in."""
