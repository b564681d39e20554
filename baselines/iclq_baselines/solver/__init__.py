"""The exact optimum: the Riccati equations, growth rates, and the solution."""
