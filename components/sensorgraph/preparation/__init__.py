"""Raw rows -> the regular, scaled rows that detectors take."""
