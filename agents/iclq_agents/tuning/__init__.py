"""The search for an agent's settings."""
