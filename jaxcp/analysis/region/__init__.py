"""Did a region change? Many correlated series, tested together."""
