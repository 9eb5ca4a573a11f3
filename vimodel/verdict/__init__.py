"""Whether a point is an answer, and why there is none."""
