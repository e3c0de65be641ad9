"""Loops over time, running sums, small linear algebra and least squares."""
