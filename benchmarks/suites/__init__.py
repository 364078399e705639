"""Each module lists a suite's jobs, makes its tables, and names it `SUITE`."""

NAMES = (
    "scorecard",
    "machines",
    "retraining",
    "accuracy",
    "ablations",
    "dirty",
    "papers",
    "graphs",
    "parts",
    "speed",
    "layers",
    "monitor",
)
