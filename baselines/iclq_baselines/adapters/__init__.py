"""From whatever a user passes as a policy to a `Policy`. Start at `choice.py`."""
