"""Posteriors from a numpyro model under NUTS. Importing a module here loads numpyro."""
