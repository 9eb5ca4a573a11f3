"""What further solves show about an answer. They use a session from outside."""
