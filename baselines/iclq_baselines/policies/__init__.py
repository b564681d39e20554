"""Policies: tables of gains, heuristics, and the adapter that calls a user's own."""
