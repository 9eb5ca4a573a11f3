"""Text, tables and plots for users."""
