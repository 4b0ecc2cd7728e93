"""The public fits: read, build the problem, solve, diagnose and freeze."""
