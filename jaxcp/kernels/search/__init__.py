"""Searches for several changes: optimal partitions, and rules that propose candidates."""
