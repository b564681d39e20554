"""Offline datasets in Minari's format, with their ground truth."""
