"""What is measured on a state."""
