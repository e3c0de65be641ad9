"""A file for each test's scan. `scan.py` says what a scan must offer."""
