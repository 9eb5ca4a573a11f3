"""Proving that an operator is monotone, or finding a witness that it is not."""
