"""Whether a point is an answer. ``accept`` is the only way to ``solved``."""
