"""Moving averages of residuals and errors, their thresholds, and the findings that they raise."""
