"""Subproblem solvers for vimodel. Users reach them through ``vimodel.backends``."""
