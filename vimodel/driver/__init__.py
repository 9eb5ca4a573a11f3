"""What a solve tries next, with its budget and its log."""
