"""One file per test: check the arguments, call the engine, build the result."""
