"""A workspace's paths, locks, identity and health."""
