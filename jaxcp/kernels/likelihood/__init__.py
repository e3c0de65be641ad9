"""Distributions, their regressions, and the likelihood ratio over splits by Newton's method."""
