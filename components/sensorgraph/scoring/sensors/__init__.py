"""What a model makes of each sensor by its relation network alone, without running its detector."""
