"""P1 finite elements on a partitioned mesh: nodes, matrices, linear solvers, refinement."""
