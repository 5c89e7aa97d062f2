"""Paths, ensembles, time averages, convergence and checks; observables and statistics."""
