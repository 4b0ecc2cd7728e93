"""One problem, poles shared by channels, and the one way to solve it."""
