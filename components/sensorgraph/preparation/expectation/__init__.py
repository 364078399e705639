"""Learn what each sensor should read given the others, and how much evidence against that is
usual.
"""
