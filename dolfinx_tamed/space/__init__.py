"""Lagrange finite elements on a partitioned mesh: nodes, points, facets and matrices."""
