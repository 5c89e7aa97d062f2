"""Lagrange finite elements on a partitioned mesh: nodes, matrices, linear solvers, refinement."""
