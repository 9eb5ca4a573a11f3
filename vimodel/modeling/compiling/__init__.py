"""From a declaration to the flat model."""
