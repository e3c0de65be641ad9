"""Several changes in one series: how many, and where."""
