"""Users' data: taken out of their containers, checked, and kept as events, a histogram or points."""
