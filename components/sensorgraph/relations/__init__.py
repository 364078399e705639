"""The relation network, which predicts each sensor from the others."""
