"""Parameters, backgrounds, resolutions and costs, and the problem that they make."""
