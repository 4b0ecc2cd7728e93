"""Users' data and files become checked values."""
