"""The engine, its accelerator, the spectral assembly, and the one rule that chooses."""
