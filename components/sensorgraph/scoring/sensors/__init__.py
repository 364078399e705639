"""What a model makes of each sensor by its regressions alone, without running its detector."""
