"""XLA's compiler for a GPU, run without one."""
