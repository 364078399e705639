"""Turn raw rows into the regular, scaled rows that detectors take."""
