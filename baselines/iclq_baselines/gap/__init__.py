"""How far a policy's expected cost is from the optimum."""
