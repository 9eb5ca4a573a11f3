"""A smaller model with the same answers, and the way back."""
