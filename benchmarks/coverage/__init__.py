"""The bias of one resonance's mass and width, and how often their errors cover the truth."""
