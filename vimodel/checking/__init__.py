"""``check``: what is wrong with a model at a point, and whether its operator is monotone."""
