"""The engine: DOLFINx assembles the forms, the taming acts on nodal arrays, and PETSc solves."""
