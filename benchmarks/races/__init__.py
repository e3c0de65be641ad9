"""The contestants of the speed benchmark. Each runs in a process of its own."""
