"""Random streams, and the bases that turn them into fields."""
