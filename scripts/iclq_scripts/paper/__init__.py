"""The paper's examples, recomputed."""
