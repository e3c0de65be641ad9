"""Null models and the engine that runs their replicates. Internal."""
