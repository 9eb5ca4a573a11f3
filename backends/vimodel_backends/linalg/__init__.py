"""Linear algebra for matrices whose symmetric part is positive definite."""
