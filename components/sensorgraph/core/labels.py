"""What a row's label can say."""

NORMAL, ANOMALOUS, UNKNOWN = 0, 1, -1
