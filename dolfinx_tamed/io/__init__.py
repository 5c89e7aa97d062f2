"""Results, field files and checkpoints."""
