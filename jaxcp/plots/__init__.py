"""The figures behind each result's `plot`. Importing a module here loads matplotlib."""
