"""Optimisation subject to complementarity: what `Leader` and a Pyomo objective come to."""
