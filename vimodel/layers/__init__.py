"""Batches of answers and their derivatives, in NumPy, for the PyTorch and JAX adapters."""
