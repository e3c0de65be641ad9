"""Posteriors from closed-form evidence, summed over splits or partitions."""
