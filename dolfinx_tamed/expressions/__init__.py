"""Text to trees, and trees to NumPy and C."""
