"""One simulation study per file. Each `run` yields named Markdown tables."""
