"""Newton steps that finish a near answer, and measure its error."""
