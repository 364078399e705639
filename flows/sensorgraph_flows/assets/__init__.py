"""Rename and remove the assets of a workspace."""
