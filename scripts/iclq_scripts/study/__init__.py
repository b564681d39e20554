"""Studies: many runs, planned, executed and stored."""
