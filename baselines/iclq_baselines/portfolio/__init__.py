"""Dynamic mean-variance portfolios (the paper's Section V), and their fit to a history."""
