"""What is to be solved: expressions, the equation, its taming, and the mesh."""
