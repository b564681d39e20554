"""A portfolio plan for a history: its figures, as text and as a page."""
