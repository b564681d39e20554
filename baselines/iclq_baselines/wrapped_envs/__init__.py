"""A user's environment with its wrappers: what they are, and copies of it that can be stepped."""
