"""Callables, DOLFINx objects and settings that users give from Python."""
