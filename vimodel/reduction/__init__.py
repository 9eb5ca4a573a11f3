"""The flat model, its lifting and its units, in both directions."""
