"""One file per test: its public function, its statistic, and the nulls that it has by name."""
