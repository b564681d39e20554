"""Many runs: planned, executed, stored and summarised."""
