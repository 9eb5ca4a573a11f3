"""What users hand over and store: checked inputs, their labels, and the format of pickles."""
