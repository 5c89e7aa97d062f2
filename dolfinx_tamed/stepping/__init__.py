"""The two steppers: one path on a partitioned mesh, or many paths on a small one."""
