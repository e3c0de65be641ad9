"""Breaks in one station's record against its neighbours': `filtering`, `gibbs` and a `scan`."""
