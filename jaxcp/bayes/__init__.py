"""Posteriors for changes: exact where the model is conjugate, else a numpyro model under NUTS."""
