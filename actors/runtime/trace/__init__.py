"""Records what the actors say, and plays it back."""
