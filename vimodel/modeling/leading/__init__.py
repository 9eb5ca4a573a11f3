"""``vi.Leader``: from its declaration to a program, and back to a result."""
