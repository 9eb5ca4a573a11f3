"""Runs, and what follows from an answer."""
