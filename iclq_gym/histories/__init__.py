"""Reads histories of prices or returns, as vendors and spreadsheets save them."""
