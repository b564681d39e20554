"""How results are shown: the terminal, plots, pages and tables."""
