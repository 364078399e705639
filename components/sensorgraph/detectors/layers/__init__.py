"""Building blocks of the networks. An adjacency is always [target, source]."""
