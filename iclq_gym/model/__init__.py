"""The parts of a problem as values, with their mathematics: cost, polytope and noise."""
