"""Importance sampling, for each kind of system."""
