"""Noise laws: the joint distribution of (A, B) and the next regime, given one regime."""
