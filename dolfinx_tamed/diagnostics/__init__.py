"""What watches a run, warns, and explains a failure."""
