"""From stored runs to statistics, tables and one self-contained page."""
