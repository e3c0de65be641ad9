"""Many series under one model: screens of real ones, and studies of simulated ones."""
