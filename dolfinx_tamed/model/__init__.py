"""What is to be solved, and by which scheme."""
