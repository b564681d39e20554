"""V* and Q*, for each kind of system."""
