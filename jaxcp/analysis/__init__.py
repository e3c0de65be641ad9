"""Analyses built on the tests and the posteriors."""
