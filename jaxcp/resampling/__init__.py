"""Random streams, p-values, and the engine that runs replicates. Internal."""
