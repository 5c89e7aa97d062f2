"""Reading field files a chunk at a time, in a process that has neither DOLFINx nor MPI."""
