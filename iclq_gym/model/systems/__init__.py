"""The kinds of system: a scalar state, scalar parts side by side, matrices and hidden regimes."""
