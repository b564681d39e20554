"""Tables of gains, and the adapter that calls a policy of any other form."""
