"""A group under a barrier: its attempts, its rounds and its streams."""
