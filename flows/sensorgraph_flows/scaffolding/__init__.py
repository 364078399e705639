"""Make a workspace, and bring an older one up to date."""
