"""What a diagnosis reads of SB3's models. Most of it needs torch, so import it late."""
