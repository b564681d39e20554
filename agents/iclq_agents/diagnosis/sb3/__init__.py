"""What a diagnosis reads of SB3's models. It needs torch, so only such a model imports it."""
