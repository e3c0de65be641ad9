"""The only place that compiles programs, starts threads or chooses devices."""
