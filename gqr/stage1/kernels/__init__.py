"""Compiled solvers. They take whole batches of groups, release the GIL and never allocate."""
