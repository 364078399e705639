"""Score what arrives, and pass on what was found."""
