"""Diagonal scalings, in both directions, and how they are chosen."""
