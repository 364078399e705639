"""Where a workspace keeps things, how they are written, and what all settings share."""
