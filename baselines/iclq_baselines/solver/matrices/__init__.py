"""The generalised Riccati equation of a vector state without a constraint."""
