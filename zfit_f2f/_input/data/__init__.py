"""Users' counts: taken out of their containers, checked, and kept as events or a histogram."""
