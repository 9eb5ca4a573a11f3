"""A CVXPY model as the subject of ``check``."""
