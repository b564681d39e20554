"""One agent trained on one problem: the training loop, its record and its folder."""
