"""From raw readings to checked rows: what fitting and streaming share."""
