"""From CVXPY's trees to the tape."""
