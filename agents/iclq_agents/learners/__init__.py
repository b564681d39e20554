"""The learners that need no torch, and what the training loop asks of any learner."""
