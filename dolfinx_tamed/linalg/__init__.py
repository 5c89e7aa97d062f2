"""Products, solvers and eigenpairs, for sparse rows that are dealt out to the ranks."""
