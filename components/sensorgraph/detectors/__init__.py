"""One module for each detector, with their contract and trainer. `catalogue.py` is the way in."""
