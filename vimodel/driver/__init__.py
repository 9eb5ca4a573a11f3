"""The order of a solve, with its log and its limits."""
