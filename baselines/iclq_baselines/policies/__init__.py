"""The declared `Policy`, tables of gains, and what other libraries' policies need."""
