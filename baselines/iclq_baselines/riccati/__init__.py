"""The extended Riccati equations and their solvers."""
