"""A policy without memory, evaluated on a grid of |x|."""
