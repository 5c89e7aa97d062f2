"""Moments, quantiles, diagnostics and fits. Arrays go in and come out, with no DOLFINx."""
